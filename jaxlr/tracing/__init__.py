"""The passes that analyse or rewrite a jaxpr. Each gives its own rules to the interpreter in `walker`."""
