/* Eigenvalues and eigenvectors of symmetric matrices over the states.
 *
 * Householder reflections make a matrix tridiagonal, and implicit QR steps with Wilkinson's shift make it diagonal
 * (Golub & Van Loan 2013, section 8.3).
 */
#ifndef MLX_EIGEN_H
#define MLX_EIGEN_H

#include "core.h"

/* Replaces the matrix's rows by its eigenvectors, in the ascending order of `values`. If the matrix is not finite,
 * neither are the values. The thresholds are absolute, so the largest entry must be zero or from 1e-80 to 1e150. */
void mlx_eigen(double matrix[MLX_STATES][MLX_STATES], double values[MLX_STATES]);

#endif
