"""What people smooth for: gradients, fitted parameters and error bars."""
