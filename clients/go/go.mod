module revshare

go 1.19
