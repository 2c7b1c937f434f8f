"""Plans that fix every action in advance, as quadratic programs. `qp` and `mpc` use them."""
