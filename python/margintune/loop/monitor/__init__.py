"""What a loop does without a request: watching, health, passive margins, retuning by itself."""
