"""A primal-dual interior-point method on the exact form, which never forms a matrix of order m.

Each term, with Z its slopes (m × K) and a its levels once the support is dualised, is the constraint

    v[column] ≥ s + γ₁η + ¼·tr(H⁻¹ZᵀΣZ),    H = Y + η·11ᵀ,    Y ⪰ 0,  η ≥ 0,  γ₂·Yₖₖ = s − aₖ.

Its multiplier is ω, those of the K equalities are ω times the atoms' weights, and Ξ = ½·Z·H⁻¹ places the
atoms: the whitened P is LᵀΞ. All slopes are per standard deviation, so Σ is a correlation matrix here.
Read in this order: model, iterate (variables and residuals), step, kkt, group_kkt, schur, search.
"""
