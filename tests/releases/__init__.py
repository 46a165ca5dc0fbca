"""What each release promised: its public interface, and objects pickled with it."""
