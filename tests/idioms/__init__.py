"""Small scripts in the idioms of Firedrake's users: meshes, elements, forms and solver set-ups."""

from idioms.formulations import *
from idioms.kinds import *
from idioms.solvers import *

KINDS = [
    extruded_boundaries, extruded_wedges, extruded_periodic, extruded_variable_layers,
    extruded_hdiv, extruded_vertical_real, real_multiplier, real_normalisation,
    kept_boundary_values, restricted_parameters, chosen_nodes, point_load, point_load_weighted,
    point_load_in_the_operand, point_load_by_a_form, trace_unknown, macro_and_mixed_data,
    quadrature_data, restricted_with_assembled_load,
]  # fmt: skip

DEMO_IDIOMS = [
    full_approximation_scheme, nonlinear_patches, ngmres, anderson, quasi_newton,
    auxiliary_residual, deflated, trust_region, late_boundary_values, assembled_jacobian,
    assembled_operator, assembled_action, patch_multigrid, hiptmair_smoother, fast_diagonalisation,
    mini_schur, hybridised, riesz_map, floating_body, special_functions, interpolated_data,
    interpolated_unknown, subdomain_data, marked_interface, unknown_on_the_right, restricted_space,
    morley, argyris, hsieh_clough_tocher, hermite_beam, bernardi_raugel, scott_vogelius,
    serendipity, regge,
]  # fmt: skip
