//! The weight of a record: one field, or a product of fields and a scale.

use super::builder::BatchBuilder;
use super::plan::CountPlan;
use crate::ingest::diagnostics::{Error, Guess, diagnostic, quote};
use crate::ingest::values::{ExactDecimal, Field, Marks, Quantity, Value, not_whole};

#[inline(always)]
pub(super) fn weight(
    count: &CountPlan<'_>,
    fields: &[Field<'_>],
    values: &[Value<'_>],
    marks: Marks,
    builder: &mut BatchBuilder,
) -> Result<i64, Error> {
    if count.weights.is_empty() && count.options.weight_scale.is_none_or(ExactDecimal::is_one) {
        return Ok(1);
    }
    product_of_fields(count, fields, values, marks, builder)
}

fn product_of_fields(
    count: &CountPlan<'_>,
    fields: &[Field<'_>],
    values: &[Value<'_>],
    marks: Marks,
    builder: &mut BatchBuilder,
) -> Result<i64, Error> {
    let scale = count.options.weight_scale;
    // Without a scale no fraction is expected, so `1.000` may well be a thousand.
    let marks = match marks {
        Marks::PointIfPlain if scale.is_none() => Marks::Unknown,
        marks => marks,
    };
    let mut product = None::<ExactDecimal>;
    let mut shown = "1";
    for &index in &count.weights {
        // Logs write a dash for no value.
        shown = match values[index].filled()?.filter(|&text| text != "-") {
            Some(text) => text,
            None if count.options.weight_fields.is_empty() => continue,
            None => return Err(fields[index].missing()),
        };
        let factor = Quantity::parse(shown, values[index].marks(marks));
        let Quantity { value: factor, is_duration, .. } =
            factor.map_err(|error| error.of_weight(shown))?;
        if is_duration {
            builder.doubts.duration_fields |= 1 << index;
        } else if builder.doubts.duration_fields >> index & 1 == 1 && !factor.is_zero() {
            builder.note_guess(fields[index].name, shown, Guess::NoUnit);
        }
        product = Some(product.map_or(factor, |product| product.times(factor)));
    }
    let product = product.unwrap_or(ExactDecimal::ONE);
    let show = || match count.weights.len() {
        0 | 1 => quote(shown),
        _ => product.approximate().to_string(),
    };
    let Some(scale) = scale else {
        return match product.round() {
            Some((weight, false)) => Ok(weight),
            rounded => Err(not_whole(&show(), rounded.map(|_| product))),
        };
    };
    let scaled = product.times(scale);
    let (weight, is_rounded) = scaled.round().ok_or_else(|| {
        Error::invalid(diagnostic!(
            "the weight is past the limit of 2^63 - 1; lower `weight_scale`"
        ))
    })?;
    if is_rounded && builder.doubts.rounding(count.index).example.is_none() {
        let example = format!("{}: {} became {weight}", builder.next_position(), show());
        builder.doubts.rounding(count.index).example = Some(example);
    }
    let rounding = builder.doubts.rounding(count.index);
    rounding.weights += 1;
    rounding.total += weight.unsigned_abs() as f64;
    if is_rounded {
        rounding.rounded += 1;
        rounding.zeroed += u64::from(weight == 0);
        rounding.moved += (scaled.approximate() - weight as f64).abs().min(0.5);
        if product.has_more_places_than(rounding.places) {
            rounding.places = rounding.places.max(product.useful_places());
        }
        rounding.largest = rounding.largest.max(product.approximate().abs());
    }
    Ok(weight)
}
