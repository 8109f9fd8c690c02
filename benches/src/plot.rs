//! A table as SVG: a panel of bars for each metric, with the range of the runs as a line.

use crate::table::{Metric, Table, number};

pub(crate) fn svg(table: &Table) -> String {
    let panel_height = (table.rows.len() + 2) * LINE;
    let width = LABELS + COLUMNS * PANEL;
    let height = 2 * LINE + table.metrics.len().div_ceil(COLUMNS) * panel_height;
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        text(8, LINE, r#"font-size="15" font-weight="bold""#, table.title),
    ];
    for (index, metric) in table.metrics.iter().enumerate() {
        let left = LABELS + index % COLUMNS * PANEL;
        let top = 3 * LINE + index / COLUMNS * panel_height;
        parts.extend(panel(table, metric, left, top));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn panel(table: &Table, metric: Metric, left: usize, top: usize) -> Vec<String> {
    let summaries = table.rows.iter().filter_map(|row| row.summary(metric));
    let largest = summaries.map(|it| it.max).fold(f64::MIN_POSITIVE, f64::max);
    let length = |value: f64| (value / largest * BAR).round() as usize;
    let mut parts = vec![text(left, top, r#"font-weight="bold""#, metric)];
    for (index, row) in table.rows.iter().enumerate() {
        let y = top + (index + 1) * LINE;
        if left == LABELS {
            parts.push(text(left - 8, y, r#"text-anchor="end""#, &row.label));
        }
        let Some(summary) = row.summary(metric) else {
            continue;
        };
        let fill = if row.label.starts_with("Carousel") {
            "#e08214"
        } else {
            "#9ab0c4"
        };
        let (bar, from, to) = (
            length(summary.median),
            length(summary.min),
            length(summary.max),
        );
        parts.extend([
            format!(
                r#"<rect x="{left}" y="{}" width="{bar}" height="13" fill="{fill}"/>"#,
                y - 11
            ),
            format!(
                r#"<path d="M{} {}h{}" stroke="black"/>"#,
                left + from,
                y - 4,
                to - from
            ),
            text(left + to + 5, y, "", &number(summary.median)),
        ]);
    }
    parts
}

fn text(x: usize, y: usize, style: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x}" y="{y}" {style}>{content}</text>"#)
}

const COLUMNS: usize = 3;
/// In pixels, as are the rest.
const LINE: usize = 18;
const LABELS: usize = 240;
const PANEL: usize = 240;
const BAR: f64 = 170.0;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_start_at_zero_and_labels_stay_text() {
        let mut table = Table::new("test", "Title");
        table.record("a < b", &[("Rate", 10.0)]);
        table.record("c", &[("Rate", 5.0)]);
        let svg = svg(&table);
        assert!(svg.contains(r#"width="170""#) && svg.contains(r#"width="85""#));
        assert!(svg.contains(">a &lt; b<"));
    }
}
