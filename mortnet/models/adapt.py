"""ADAPT: the adaptive penalised tensor decomposition."""

from mortnet.models.ptd import PTD


class Adapt(PTD):
    """Zhang, Huang, Hui and Haberman (2023), equation 3.

        (log m(c, x, t) - mean) / sd = sum_r d_r u_r(c) v_r(x) w_r(t)

        penalty = sum_r sum_k lambda_age  |(D v_r)_k| / |(D v0_r)_k|
                            + lambda_year |(D w_r)_k| / |(D w0_r)_k|

    v0 and w0 are the factors of the unpenalised CPD. A bend that is large there costs little, so two
    penalties serve all components, however much their smoothness differs.
    """

    name = "adapt"
    _adaptive = True
