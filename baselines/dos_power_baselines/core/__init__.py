"""What evaluators and solvers share: costs, the way to ask a policy, quadrature, stability and the grid."""
