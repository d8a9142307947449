"""What every other folder needs: errors, checks of arguments, arrays on either device, and free memory."""
