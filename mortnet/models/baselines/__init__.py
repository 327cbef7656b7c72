"""The papers' baseline models: Lee-Carter by SVD, multinomial regression and product-ratio."""
