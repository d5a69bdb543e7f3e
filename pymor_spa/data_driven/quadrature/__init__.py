"""The paper's QuadBT and QuadSPA: quadrature rules, data matrices and their truncation."""
