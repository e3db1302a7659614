"""What a method is made of: the classes to extend, regions, arguments and the registry."""
