//! Plots a measure against size as SVG, with a line for each algorithm.

use std::error::Error;

use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use super::contender::Contender;
use super::trial::TrialResult;

/// The Tableau 10 palette, with a colour for each contender.
const COLOURS: [u32; 10] = [
    0xe15759, 0x4e79a7, 0x59a14f, 0xf28e2b, 0xedc948, 0xb07aa1, 0x76b7b2, 0xff9da7, 0x9c755f,
    0x79706e,
];
/// Where an error of zero is drawn on the logarithmic axis.
const MIN_ERROR: f64 = 0.001;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    RelativeError,
    F1,
}

/// `outcomes` must all come from one stream, in order of rising size for each contender.
pub(crate) fn plot(
    stream: &str,
    measure: Measure,
    outcomes: &[TrialResult],
) -> Result<String, Box<dyn Error>> {
    let k = outcomes.first().ok_or("there is nothing to plot")?.trial.k;
    match measure {
        Measure::F1 => draw(stream, &format!("F1 of the top {k}"), 0.0..1.02, outcomes, |o| o.f1),
        Measure::RelativeError => {
            let error = |outcome: &TrialResult| outcome.relative_error.max(MIN_ERROR);
            let axis = around(outcomes.iter().map(error)).log_scale();
            draw(stream, "average relative error", axis, outcomes, error)
        }
    }
}

/// An axis that contains the values, with a margin at each end.
fn around(values: impl Iterator<Item = f64> + Clone) -> std::ops::Range<f64> {
    values.clone().fold(f64::MAX, f64::min) / 1.2..values.fold(0.0, f64::max) * 1.2
}

fn draw<Y>(
    stream: &str,
    label: &str,
    y_axis: Y,
    outcomes: &[TrialResult],
    value: impl Fn(&TrialResult) -> f64,
) -> Result<String, Box<dyn Error>>
where
    Y: AsRangedCoord<Value = f64>,
    Y::CoordDescType: ValueFormatter<f64>,
{
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, (720, 400)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (area, legend) = canvas.split_horizontally(540);
        let sizes = around(outcomes.iter().map(|outcome| outcome.trial.size as f64));
        let mut chart = ChartBuilder::on(&area)
            .caption(stream, ("sans-serif", 22))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(sizes.log_scale().base(2.0), y_axis)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(("sans-serif", 15))
            .x_label_formatter(&|size| format!("{size:.0}"))
            .x_desc(outcomes[0].trial.unit.name())
            .y_desc(label)
            .draw()?;
        let mut legend_y = 50;
        for (contender, colour) in Contender::all().zip(COLOURS) {
            let [_, red, green, blue] = colour.to_be_bytes();
            let style = RGBColor(red, green, blue).filled().stroke_width(2);
            let own = outcomes.iter().filter(|outcome| outcome.trial.contender == contender);
            let points: Vec<_> = own.map(|o| (o.trial.size as f64, value(o))).collect();
            if !points.is_empty() {
                chart.draw_series(LineSeries::new(points, style).point_size(3))?;
                legend.draw(&PathElement::new([(0, legend_y + 5), (18, legend_y + 5)], style))?;
                legend.draw(&Text::new(contender.name(), (24, legend_y), ("sans-serif", 15)))?;
                legend_y += 22;
            }
        }
        canvas.present()?;
    }
    Ok(svg)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::{SizeUnit, Trial, Workload};

    #[test]
    fn a_plot_names_its_lines_and_a_files_name_stays_text() {
        let contender = Contender::MisraGries;
        let trial = Trial { contender, size: 64, unit: SizeUnit::Counters, k: 5, seed: 0 };
        let outcome = trial.run(&Workload::new("")).unwrap();
        for measure in [Measure::RelativeError, Measure::F1] {
            let svg = plot("<script>.tsv", measure, &[outcome]).unwrap();
            assert!(svg.contains("misra-gries") && svg.contains("&lt;script&gt;.tsv"), "{svg}");
        }
    }
}
