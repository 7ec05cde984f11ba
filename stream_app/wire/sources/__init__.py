"""An exchange's own records, in its own format, made into plain records by a declared mapping. Nothing is guessed."""
