"""What the commands that fit trees by maximum likelihood share."""
