"""What a model is made of. Nothing here fits one."""
