"""The marginal likelihood of the default tensor model, on arrays.

Each period's variables are ordered: covariates and confounders, treatment, outcome. For equation
e, entity i and period t::

    z_e(i,t) = x_e(i,t)'theta_e + delta_e(t) + alpha_e(i) + lambda(i)'f_e(t) + error_e(i,t)

x_e holds the period's earlier variables and lags of all the variables. delta is a period effect,
alpha an entity effect, and f the latent factors. The outcome's equation also has random slopes,
with lag weights w, on the window a(i,t) of recent treatments::

    sum over s of  u_s(i) v_s(t) w_s'a(i,t)

v_s is 1 in a slope by entity, u_s is 1 in a slope by period, and a three-way component has both.
With u_s = v_s = 1, and a dummy for each history in a(i,t), the term is a non-additive lag effect.

The random effects (alpha, lambda, u)(i) are normal, with a free covariance and a mean that is
linear in the entity's initial values. They are integrated out, so the fit has no Nickell bias. The
equations share the loadings lambda, which lets treatment depend on them. The errors are normal and
independent, with a variance for each equation, times a scale for each period.

The objective is a quasi-likelihood, because a binary treatment's equation is also linear. So
standard errors must come from the bootstrap.
"""
