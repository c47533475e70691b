"""An agent as a program: its socket, its state folder, its controller and its calendar."""
