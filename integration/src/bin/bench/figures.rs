//! Samples, their spread, and the rows of the table.

#[derive(Debug, Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        Self(samples.into_iter().collect())
    }
}

impl Samples {
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    /// Combines samples that were taken in the same round.
    pub fn with(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        self.0.iter().zip(&other.0).map(|(&own, &other)| combine(own, other)).collect()
    }

    /// The median, and the quartiles around it.
    pub fn spread(&self, digits: usize) -> String {
        format!(
            "{:.digits$} ({:.digits$} to {:.digits$})",
            self.median(),
            self.quantile(0.25),
            self.quantile(0.75)
        )
    }

    /// The mean and its standard error, for costs that come in bursts and that a median would hide.
    pub fn mean_and_error(&self) -> String {
        let (mean, count) = (self.mean(), self.0.len() as f64);
        let variance = self.0.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / (count - 1.0);
        format!("{mean:.2} ± {:.2}", (variance / count).sqrt())
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }
}

pub fn row(measure: &str, result: &str, target: &str, met: bool) {
    println!("| {measure} | {result} | {target} | {} |", if met { "yes" } else { "NO" });
}

/// A figure that has no target.
pub fn remark(measure: &str, result: &str) {
    println!("| {measure} | {result} | | |");
}
