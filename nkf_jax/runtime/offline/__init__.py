"""What only recordings need: looking ahead, and acting on what is found out later."""
