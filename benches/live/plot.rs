//! The plot of error against age.

use plotters::prelude::*;

use crate::Outcome;

const COLOURS: [RGBColor; 4] = [
    RGBColor(232, 89, 12),
    RGBColor(28, 100, 180),
    RGBColor(12, 133, 112),
    RGBColor(104, 106, 112),
];
/// A logarithmic axis has no zero, so smaller errors are drawn here.
const MIN_PERCENT: f64 = 0.01;

/// Each curve is a name, and points of turnovers and percent.
pub fn draw(path: &str, curves: &[(String, Vec<(f64, f64)>)]) -> Outcome {
    let area = SVGBackend::new(path, (720, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption("Mean error of the true top 100's counts, in 58 KB", ("sans-serif", 20))
        .margin(20)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d((2.0..10_000.0).log_scale(), (MIN_PERCENT..10_000.0).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_desc("turnovers")
        .x_label_formatter(&|age| format!("{age:.0}"))
        .y_label_formatter(&|percent| format!("{}%", *percent as f32))
        .draw()?;
    for ((name, points), colour) in curves.iter().zip(COLOURS) {
        let points = points.iter().map(|&(age, percent)| (age, percent.max(MIN_PERCENT)));
        let style = colour.stroke_width(2);
        chart
            .draw_series(LineSeries::new(points, style))?
            .label(name.replace('`', ""))
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
