"""A real MOSEK Task whose `optimize`, the one call that needs a licence, is done by Clarabel.

It reads the problem back out of the Task and puts a solution in, so all of the adapter runs.
"""

import functools

import clarabel
import mosek
import numpy as np
import scipy.sparse as sp

from tests.backends.programs import upper_entries

ITR = mosek.soltype.itr
STATES = {
    "Solved": mosek.solsta.optimal,
    "PrimalInfeasible": mosek.solsta.prim_infeas_cer,
    "DualInfeasible": mosek.solsta.dual_infeas_cer,
}
TERMINATIONS = {
    "MaxIterations": mosek.rescode.trm_max_iterations,
    "MaxTime": mosek.rescode.trm_max_time,
    "AlmostSolved": mosek.rescode.trm_stall,
}


@functools.cache
def has_licence():
    with mosek.Task() as task:
        task.appendvars(1)
        try:
            task.optimize()
        except mosek.Error:
            return False
    return True


def clarabel_cone(kind, size):
    """Clarabel's cone for a MOSEK domain, and the orthogonal map from MOSEK's rows to Clarabel's."""
    turn = np.eye(size)
    if kind == mosek.domaintype.svec_psd_cone:
        order = int((2 * size) ** 0.5)
        lower = [(i, j) for j in range(order) for i in range(j, order)]
        return clarabel.PSDTriangleConeT(order), turn[[lower.index((j, i)) for i, j in upper_entries(order)]]
    if kind == mosek.domaintype.rquadratic_cone:
        turn[:2, :2] = np.array([[1, 1], [1, -1]]) / 2**0.5
    else:
        assert kind == mosek.domaintype.quadratic_cone
    return clarabel.SecondOrderConeT(size), turn


class StandInTask(mosek.Task):
    def optimize(self):
        width, linear = self.getnumvar(), self.getnumcon()
        assert self.getobjsense() == mosek.objsense.minimize
        assert all(key == mosek.boundkey.fr for key in self.getvarboundslice(0, width)[0])
        keys, low, _ = self.getconboundslice(0, linear)
        kinds = {
            str(mosek.boundkey.fx): clarabel.ZeroConeT,
            str(mosek.boundkey.lo): clarabel.NonnegativeConeT,
        }
        cones, turns = [kinds[str(key)](1) for key in keys], [np.eye(linear)]
        for index in range(self.getnumacc()):
            domain = self.getaccdomain(index)
            cone, turn = clarabel_cone(self.getdomaintype(domain), self.getdomainn(domain))
            cones.append(cone)
            turns.append(turn)
        turn = sp.block_diag([sp.csr_array(turn) for turn in turns]).toarray()
        matrix = np.zeros((len(turn), width))
        rows, columns, values = map(list, self.getatrip())
        matrix[rows, columns] = values
        rows, columns, values = map(list, self.getaccftrip())
        matrix[linear:][rows, columns] = values
        constant = np.r_[-np.array(low), self.getaccgvector()]

        options = clarabel.DefaultSettings()
        options.verbose = False
        options.max_iter = self.getintparam(mosek.iparam.intpnt_max_iterations)
        options.tol_feas = self.getdouparam(mosek.dparam.intpnt_co_tol_pfeas)
        options.tol_gap_abs = options.tol_gap_rel = self.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap)
        if (seconds := self.getdouparam(mosek.dparam.optimizer_max_time)) >= 0:
            options.time_limit = seconds
        data = np.array(self.getc()), sp.csc_array(-turn @ matrix), turn @ constant
        answer = clarabel.DefaultSolver(sp.csc_array((width, width)), *data, cones, options).solve()

        x, dual = np.array(answer.x), turn.T @ answer.z
        y, none = dual[:linear], np.zeros(width)
        basis = [mosek.stakey.supbas] * linear, [mosek.stakey.supbas] * width, []
        multipliers = y, np.maximum(y, 0), np.maximum(-y, 0), none, none, none, dual[linear:]
        self.putsolutionnew(ITR, *basis, matrix[:linear] @ x, x, *multipliers)
        self.state = STATES.get(str(answer.status), mosek.solsta.unknown)
        return TERMINATIONS.get(str(answer.status), mosek.rescode.ok)

    def getsolsta(self, which):
        return self.state  # MOSEK has no call that sets it
