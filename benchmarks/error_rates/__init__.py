"""How often the tests and checks reject a right model, and a wrong one."""
