"""What the commands that send orders do: make the orders, deliver them, and tell what stands."""
