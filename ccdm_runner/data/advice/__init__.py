"""What to tell a user whose table cannot be read as asked, or was read but looks wrong.

Columns' names are used here to choose the advice, never to change a value. A suggested option includes what the
user already gave under the same key, so that it can replace it.
"""
