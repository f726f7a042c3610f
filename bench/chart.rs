//! Bar charts as one SVG.

use std::fmt::Write;

use crate::number::number;

pub(crate) struct Panel {
    pub(crate) title: String,
    pub(crate) bars: Vec<(&'static str, f64)>,
}

const LABEL_WIDTH: f64 = 250.0;
const BAR_WIDTH: f64 = 405.0;
const ROW_HEIGHT: usize = 22;

pub(crate) fn draw(panels: &[Panel]) -> String {
    let mut body = String::new();
    let mut y = 6;
    for panel in panels {
        y += ROW_HEIGHT;
        writeln!(body, r#"<text x="12" y="{y}" font-weight="bold">{}</text>"#, panel.title).unwrap();
        let longest = panel.bars.iter().map(|(_, value)| *value).fold(0.0, f64::max);
        for (name, value) in &panel.bars {
            y += ROW_HEIGHT;
            let width = BAR_WIDTH * value / longest;
            let colour = if name.starts_with("outbox-relay") { "#1f7a4d" } else { "#a9b1ba" };
            writeln!(body, r#"<text x="{}" y="{y}" text-anchor="end">{name}</text>"#, LABEL_WIDTH - 8.0).unwrap();
            writeln!(
                body,
                r#"<rect x="{LABEL_WIDTH}" y="{}" width="{width:.1}" height="16" fill="{colour}"/>"#,
                y - 13
            )
            .unwrap();
            writeln!(body, r#"<text x="{:.1}" y="{y}">{}</text>"#, LABEL_WIDTH + width + 6.0, number(*value)).unwrap();
        }
        y += 14;
    }
    let frame = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="730" height="{y}" font-family="sans-serif" font-size="13" fill="#1b1f24">"##
    );
    format!("{frame}\n<rect width=\"730\" height=\"{y}\" fill=\"white\"/>\n{body}</svg>\n")
}
