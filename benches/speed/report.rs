//! The two tables that a run prints, in Markdown.

use crate::load::Figures;

#[derive(Default)]
pub struct Report {
    loads: Vec<String>,
    ratios: Vec<String>,
}

pub enum Target {
    AtLeast(f64),
    Under(f64),
    /// The value is reported without a target.
    None,
}

impl Report {
    pub fn load(&mut self, name: &str, figures: Figures) {
        let Figures { rate, median_ms, p99_ms } = figures;
        self.loads.push(format!("| {name} | {rate:.0} | {median_ms:.2} | {p99_ms:.2} |"));
    }

    pub fn rate(&mut self, name: &str, rate: f64) {
        self.loads.push(format!("| {name} | {rate:.0} | | |"));
    }

    pub fn ratio(&mut self, name: &str, value: f64, unit: &str, target: Target) {
        let (target, met) = match target {
            Target::AtLeast(minimum) => (format!("at least {minimum}{unit}"), Some(value >= minimum)),
            Target::Under(maximum) => (format!("under {maximum}{unit}"), Some(value < maximum)),
            Target::None => (String::new(), None),
        };
        let verdict = met.map_or("", |met| if met { "yes" } else { "**no**" });
        let digits = if value < 10.0 { 2 } else { 1 };
        self.ratios.push(format!("| {name} | {value:.digits$}{unit} | {target} | {verdict} |"));
    }

    pub fn print(&self) {
        println!(
            "| Work | Per second | Median, ms | p99, ms |\n|---|--:|--:|--:|\n{}\n",
            self.loads.join("\n")
        );
        println!("| Measure | Result | Target | Met |\n|---|--:|---|---|\n{}", self.ratios.join("\n"));
    }
}
