"""What a table says of the components: candidate causes, diagnoses and states."""
