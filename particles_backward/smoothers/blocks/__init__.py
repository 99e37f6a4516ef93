"""What the engine works on: blocks of times, and one backward step among them."""
