"""`eldp monitor`: live packets, with what became of each."""
