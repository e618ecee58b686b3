//! Takes the noise of binary floats out of calculated values, so that no threshold is crossed by rounding alone.
//!
//! 0.1 has no exact float, so `100.3 - 100.1` comes out as 0.20000000000000284. Each calculation knows how far off it
//! can be. If a much shorter decimal lies within that distance, the decimal is taken as the result.

/// No result is moved further than this, however large its operands, so that a fraction of a large number survives.
pub const MAX_ERROR: f64 = 1e-3;

/// How far `value` may be from the decimal number that was meant. Whole numbers are exact.
#[inline]
pub fn noise(value: f64) -> f64 {
    if value as i64 as f64 == value { 0.0 } else { 2.0 * f64::EPSILON * value.abs() }
}

/// The decimal within `error` of `value` that has three digits fewer than `error` would allow, or else `value`.
#[inline]
pub fn tidy(value: f64, error: f64) -> f64 {
    if error == 0.0 || !value.is_finite() {
        return value;
    }
    let error = error.min(MAX_ERROR);
    let scale = largest_power_within(MAX_ERROR / error);
    let decimal = (value * scale).round() / scale;
    if (decimal - value).abs() <= error { decimal } else { value }
}

/// The largest power of ten up to `limit`, which is at least 1. Those above 10^22 have no exact float.
#[inline]
fn largest_power_within(limit: f64) -> f64 {
    const POWERS: [f64; 23] = [
        1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19,
        1e20, 1e21, 1e22,
    ];
    // 1,233 / 4,096 is log10(2), so the binary exponent gives the answer or one more.
    let exponent = (limit.to_bits() >> 52) as usize - 1_022;
    let guess = ((exponent * 1_233) >> 12).min(22);
    POWERS[guess - usize::from(POWERS[guess] > limit)]
}

#[inline]
pub fn difference(left: f64, right: f64) -> f64 {
    tidy(left - right, noise(left) + noise(right))
}

/// Tidies the result of a few multiplications and divisions.
#[inline]
pub fn product(value: f64) -> f64 {
    tidy(value, 2.0 * noise(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_goes_and_real_digits_stay() {
        assert_eq!([difference(100.3, 100.1), difference(0.1, -0.2), product(0.07 * 100.0)], [0.2, 0.3, 7.0]);
        assert_eq!([difference(1e15 + 1.0, 1e15), difference(1e15 + 0.5, 1e15)], [1.0, 0.5]);
        for exact in [1.0 / 3.0, 1.000_000_000_000_01, 1e-300, 3e300, f64::INFINITY] {
            assert_eq!(product(exact), exact);
        }
    }

    #[test]
    fn the_power_of_ten_is_that_of_the_logarithm() {
        for limit in (0..3_000).map(|step| 1.013_f64.powi(2 * step)).chain([1e300, f64::INFINITY]) {
            assert_eq!(largest_power_within(limit), 10_f64.powi(limit.log10().min(22.0) as i32), "{limit}");
        }
    }

    #[test]
    fn decimals_of_up_to_eleven_digits_subtract_exactly() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let (left, right) = (rng.i64(0..100_000_000_000), rng.i64(0..100_000_000_000));
            let unit = 10_f64.powi(rng.i32(0..9));
            assert_eq!(difference(left as f64 / unit, right as f64 / unit), (left - right) as f64 / unit);
        }
    }
}
