"""Moving many draws together by Hamiltonian Monte Carlo. `repair` keeps the moved draws, and `thin` checks by them."""
