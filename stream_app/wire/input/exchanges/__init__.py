"""Records as exchanges log them, with several slots in one: OpenRTB, Prebid Server and Prebid.js."""
