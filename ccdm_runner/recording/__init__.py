"""What is kept of a run while it goes, and what is made of it afterwards."""
