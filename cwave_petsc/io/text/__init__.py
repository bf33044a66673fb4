"""Tables in text files, and what is read from them: geometry, wavelets and lists."""
