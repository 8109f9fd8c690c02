//! A scenario's results: for each contender and metric, the value of every run.

use std::fmt;

use serde_json::{Map, Value, json};

/// A column's heading, with its unit.
pub(crate) type Metric = &'static str;

pub(crate) struct Table {
    name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) metrics: Vec<Metric>,
    pub(crate) rows: Vec<Row>,
    /// How the results compare with a target or a paper.
    notes: Vec<String>,
}

pub(crate) struct Row {
    pub(crate) label: String,
    values: Vec<(Metric, f64)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Summary {
    pub(crate) min: f64,
    pub(crate) median: f64,
    pub(crate) max: f64,
}

impl Table {
    pub(crate) fn new(name: &'static str, title: &'static str) -> Self {
        Self {
            name,
            title,
            metrics: Vec::new(),
            rows: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// Adds one run to the row called `label`.
    pub(crate) fn record(&mut self, label: &str, values: &[(Metric, f64)]) {
        let shown = values.iter().map(|(_, value)| number(*value));
        eprintln!(
            "{}: {label}: {}",
            self.name,
            shown.collect::<Vec<_>>().join(" ")
        );
        for (metric, _) in values {
            if !self.metrics.contains(metric) {
                self.metrics.push(metric);
            }
        }
        match self.rows.iter_mut().find(|row| row.label == label) {
            Some(row) => row.values.extend(values),
            None => self.rows.push(Row {
                label: label.into(),
                values: values.into(),
            }),
        }
    }

    pub(crate) fn median(&self, label: &str, metric: Metric) -> Option<f64> {
        let row = self.rows.iter().find(|row| row.label == label)?;
        Some(row.summary(metric)?.median)
    }

    pub(crate) fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    /// Notes a figure beside its target.
    pub(crate) fn judge(&mut self, what: &str, value: f64, target: Target) {
        let (words, bound, met) = match target {
            Target::AtMost(bound) => ("at most", bound, value <= bound),
            Target::AtLeast(bound) => ("at least", bound, value >= bound),
        };
        let (value, verdict) = (number(value), if met { "met" } else { "missed" });
        self.note(format!(
            "{what}: {value}. The target of {words} {bound} is {verdict}."
        ));
    }

    pub(crate) fn to_json(&self) -> Value {
        let row = |row: &Row| {
            let metrics = self.metrics.iter().filter_map(|&metric| {
                let Summary { min, median, max } = row.summary(metric)?;
                let runs = row.runs(metric);
                let figures = json!({"median": median, "min": min, "max": max, "runs": runs});
                Some((metric.to_owned(), figures))
            });
            json!({"name": row.label, "metrics": metrics.collect::<Map<_, _>>()})
        };
        let rows: Vec<_> = self.rows.iter().map(row).collect();
        json!({"scenario": self.name, "title": self.title, "rows": rows, "notes": self.notes})
    }
}

pub(crate) enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// Markdown. A cell is the median, and the range of the runs if they differ.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "### `{}`: {}\n", self.name, self.title)?;
        writeln!(f, "| | {} |", self.metrics.join(" | "))?;
        writeln!(f, "|{}", "---|".repeat(self.metrics.len() + 1))?;
        for row in &self.rows {
            write!(f, "| {} |", row.label)?;
            for metric in &self.metrics {
                let figures = row
                    .summary(metric)
                    .map(|it| [it.min, it.median, it.max].map(number));
                match figures {
                    Some([min, median, max]) if min != max => {
                        write!(f, " {median} ({min}–{max}) |")
                    }
                    Some([_, median, _]) => write!(f, " {median} |"),
                    None => write!(f, " |"),
                }?;
            }
            writeln!(f)?;
        }
        self.notes
            .iter()
            .try_for_each(|note| writeln!(f, "\n{note}"))
    }
}

impl Row {
    pub(crate) fn summary(&self, metric: Metric) -> Option<Summary> {
        let mut runs = self.runs(metric);
        runs.sort_by(f64::total_cmp);
        Some(Summary {
            min: *runs.first()?,
            median: runs[(runs.len() - 1) / 2].midpoint(runs[runs.len() / 2]),
            max: *runs.last()?,
        })
    }

    fn runs(&self, metric: Metric) -> Vec<f64> {
        let values = self.values.iter().filter(|(name, _)| *name == metric);
        values.map(|(_, value)| *value).collect()
    }
}

/// The value that `share` of `values` do not exceed.
pub(crate) fn quantile(values: &mut [f64], share: f64) -> f64 {
    let rank = (values.len() as f64 * share).ceil() as usize;
    *values
        .select_nth_unstable_by(rank.max(1) - 1, f64::total_cmp)
        .1
}

/// Three significant digits, and at most three decimals.
pub(crate) fn number(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0]
        .iter()
        .filter(|&&step| value.abs() < step);
    format!("{value:.*}", decimals.count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_is_the_median_and_range_of_its_runs() {
        let mut table = Table::new("test", "A title");
        for rate in [30.0, 1.0, 2.5] {
            table.record("ours", &[("Rate", rate), ("Burst", 290.0)]);
        }
        table.record("theirs", &[("Burst", 0.25)]);
        table.judge("Ratio", 0.7, Target::AtMost(0.6));
        assert_eq!(
            table.to_string(),
            "### `test`: A title\n\n| | Rate | Burst |\n|---|---|---|\n\
             | ours | 2.50 (1.00–30.0) | 290 |\n| theirs | | 0.250 |\n\n\
             Ratio: 0.700. The target of at most 0.6 is missed.\n"
        );
        let rate = &table.to_json()["rows"][0]["metrics"]["Rate"];
        assert_eq!(rate["runs"], json!([30.0, 1.0, 2.5]));
    }

    #[test]
    fn a_quantile_is_by_rank() {
        let mut values: Vec<_> = (1..=200).rev().map(f64::from).collect();
        let found = [0.0, 0.5, 0.99, 1.0].map(|share| quantile(&mut values, share));
        assert_eq!(found, [1.0, 100.0, 198.0, 200.0]);
    }
}
