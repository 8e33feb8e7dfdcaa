/* Eigenvalues and eigenvectors of symmetric matrices over the states.
 *
 * Householder reflections make a matrix tridiagonal, and implicit QR steps with Wilkinson's shift make it diagonal
 * (Golub & Van Loan 2013, section 8.3).
 */
#ifndef MLX_EIGEN_H
#define MLX_EIGEN_H

#include "core.h"

/* The matrix's rows become its eigenvectors, in the ascending order of `values`. A matrix that is not finite gives values
 * that are not. */
void mlx_eigen(double matrix[MLX_STATES][MLX_STATES], double values[MLX_STATES]);

#endif
