"""Image steps in plain numpy: normalisation, Hessian filters, SWC to labels."""
