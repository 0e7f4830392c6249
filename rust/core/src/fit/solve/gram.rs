//! Linear least squares through the matrix of the columns' inner products.

use nalgebra::DMatrix;

/// Keeps dependent columns, such as an integrator's initial state and the offset, solvable.
const RIDGE: f64 = 1e-12;
/// Rows taken at a time, so that all columns stay in the first-level cache.
const BLOCK: usize = 512;

/// The inner product, summed in independent lanes so that it vectorises.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let length = a.len().min(b.len());
    let (a_chunks, a_rest) = a[..length].as_chunks::<8>();
    let (b_chunks, b_rest) = b[..length].as_chunks::<8>();
    let mut lanes = [0.0; 8];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for lane in 0..8 {
            lanes[lane] += a[lane] * b[lane];
        }
    }
    lanes.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// The inner products a·c, a·d, b·c and b·d, for half the loads that `dot` would need.
#[inline(never)]
pub fn cross_products([a, b]: [&[f64]; 2], [c, d]: [&[f64]; 2]) -> [f64; 4] {
    let mut lanes = [[0.0; 4]; 4];
    let chunks = |signal| <[f64]>::as_chunks::<4>(signal).0;
    for (((a, b), c), d) in chunks(a)
        .iter()
        .zip(chunks(b))
        .zip(chunks(c))
        .zip(chunks(d))
    {
        for lane in 0..4 {
            lanes[0][lane] += a[lane] * c[lane];
            lanes[1][lane] += a[lane] * d[lane];
            lanes[2][lane] += b[lane] * c[lane];
            lanes[3][lane] += b[lane] * d[lane];
        }
    }
    // Summing across lanes in here would tempt the compiler to vectorise across products instead.
    let lanes = std::hint::black_box(lanes);
    let total = |i: usize| (lanes[i][0] + lanes[i][2]) + (lanes[i][1] + lanes[i][3]);
    let mut sums = [total(0), total(1), total(2), total(3)];
    for k in a.len() / 4 * 4..a.len() {
        sums = [
            sums[0] + a[k] * c[k],
            sums[1] + a[k] * d[k],
            sums[2] + b[k] * c[k],
            sums[3] + b[k] * d[k],
        ];
    }
    sums
}

/// Adds `weight` times `column` to `sum`.
pub fn add_scaled(sum: &mut [f64], weight: f64, column: &[f64]) {
    sum.iter_mut()
        .zip(column)
        .for_each(|(sum, value)| *sum += weight * value);
}

/// The inner products of `columns` without the rows `left_out`. Those of the leading columns are
/// taken from `known`.
pub fn extended(known: &DMatrix<f64>, columns: &[&[f64]], left_out: &[usize]) -> DMatrix<f64> {
    let mut gram = DMatrix::zeros(columns.len(), columns.len());
    gram.view_mut((0, 0), known.shape()).copy_from(known);
    let mut add = |sign: f64, block: &[&[f64]]| {
        // Two columns by two. An odd last one is paired with itself.
        let next = |k: usize| (k + 1).min(block.len() - 1);
        for i in (known.nrows()..block.len()).step_by(2) {
            for j in (0..=next(i)).step_by(2) {
                let products =
                    cross_products([block[i], block[next(i)]], [block[j], block[next(j)]]);
                for (place, product) in [(i, j), (i, j + 1), (i + 1, j), (i + 1, j + 1)]
                    .into_iter()
                    .zip(products)
                {
                    if let Some(sum) = gram.get_mut(place) {
                        *sum += sign * product;
                    }
                }
            }
        }
    };
    let rows = columns.iter().map(|column| column.len()).min().unwrap_or(0);
    for start in (0..rows).step_by(BLOCK) {
        add(
            1.0,
            &columns
                .iter()
                .map(|c| &c[start..rows.min(start + BLOCK)])
                .collect::<Vec<_>>(),
        );
    }
    for rows in left_out.chunks(BLOCK) {
        let gathered: Vec<f64> = columns
            .iter()
            .flat_map(|c| rows.iter().map(|&row| c[row]))
            .collect();
        add(-1.0, &gathered.chunks(rows.len()).collect::<Vec<_>>());
    }
    gram.fill_upper_triangle_with_lower_triangle();
    gram
}

/// The inner products of `columns`.
pub fn gram(columns: &[&[f64]]) -> DMatrix<f64> {
    extended(&DMatrix::zeros(0, 0), columns, &[])
}

/// The inner products of the first `kept` columns and of weighted sums of all. Each column of
/// `weights` gives one sum.
pub fn with_sums(gram: &DMatrix<f64>, kept: usize, weights: &DMatrix<f64>) -> DMatrix<f64> {
    let products = |a: &DMatrix<f64>, b: &DMatrix<f64>| {
        let product = |i, j| dot(a.column(i).as_slice(), b.column(j).as_slice());
        DMatrix::from_fn(a.ncols(), b.ncols(), product)
    };
    let mixed = products(gram, weights);
    let (sums, size) = (products(weights, &mixed), kept + weights.ncols());
    DMatrix::from_fn(size, size, |i, j| match (i.min(j), i.max(j)) {
        (low, high) if high < kept => gram[(low, high)],
        (low, high) if low < kept => mixed[(low, high - kept)],
        (low, high) => sums[(low - kept, high - kept)],
    })
}

/// A Gram matrix whose first columns have been projected out of the others.
pub struct Projection {
    factor: DMatrix<f64>,
    count: usize,
}

impl Projection {
    pub fn new(mut factor: DMatrix<f64>, count: usize) -> Self {
        let size = factor.nrows();
        for k in 0..count {
            factor[(k, k)] *= 1.0 + RIDGE;
        }
        for k in 0..count {
            if factor[(k, k)] <= f64::MIN_POSITIVE {
                factor[(k, k)] = f64::INFINITY;
            }
            for j in k + 1..size {
                let ratio = factor[(j, k)] / factor[(k, k)];
                for i in j..size {
                    factor[(i, j)] -= ratio * factor[(i, k)];
                }
            }
        }
        factor.fill_upper_triangle_with_lower_triangle();
        Self { factor, count }
    }

    /// The inner products of what is left of the other columns.
    pub fn remainder(&self) -> DMatrix<f64> {
        let left = self.factor.nrows() - self.count;
        self.factor
            .view((self.count, self.count), (left, left))
            .into_owned()
    }

    /// The coefficients of the first columns that best fit this weighted sum of the others.
    pub fn coefficients(&self, weights: &[f64]) -> Vec<f64> {
        let mut solution = vec![0.0; self.count];
        for k in (0..self.count).rev() {
            let column = self.factor.column(k);
            let column = column.as_slice();
            let explained = dot(&column[k + 1..self.count], &solution[k + 1..]);
            solution[k] = (dot(&column[self.count..], weights) - explained) / column[k];
        }
        solution
    }
}

/// What the best weighted sum of `columns` leaves of `signal`.
pub fn unexplained(columns: &[&[f64]], signal: &[f64]) -> Vec<f64> {
    let fit = Projection::new(gram(&[columns, &[signal]].concat()), columns.len());
    let mut left = signal.to_vec();
    for (weight, column) in fit.coefficients(&[1.0]).iter().zip(columns) {
        add_scaled(&mut left, -weight, column);
    }
    left
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recovers_a_line_despite_a_repeated_and_an_empty_column() {
        let ramp: Vec<f64> = (0..700).map(f64::from).collect();
        let line: Vec<f64> = ramp.iter().map(|x| 3.0 - 0.5 * x).collect();
        let (ones, zeros) = (vec![1.0; 700], vec![0.0; 700]);
        let fit = Projection::new(gram(&[&ones, &ones, &zeros, &ramp, &line]), 4);
        let found = fit.coefficients(&[1.0]);
        assert!((found[0] + found[1] - 3.0).abs() < 1e-6);
        assert!((found[3] + 0.5).abs() < 1e-9);
    }
}
