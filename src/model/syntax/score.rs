//! Parsing score expressions.

use super::filter::read_filter;
use super::tokens::{Parameters, Token, Tokens};
use crate::model::{
    Curve, DAY, Error, FieldId, FieldOwner, FieldType, Formula, HOUR, KindSet, Measure, Micros,
    Registry, Result, Score, Text, VoteScore, Window,
};

const FUNCTIONS: [&str; 22] = [
    "decayed",
    "count",
    "velocity",
    "ratio",
    "hot",
    "best",
    "controversial",
    "for_you",
    "exp_decay",
    "gauss_decay",
    "linear_decay",
    "gravity",
    "exp",
    "ln",
    "log10",
    "sqrt",
    "abs",
    "min",
    "max",
    "coalesce",
    "if",
    "param",
];

/// The power in `gravity(x)`, which is the one that Hacker News published.
const DEFAULT_GRAVITY: f64 = 1.8;
/// How many trials the prior of a `ratio` counts as.
const DEFAULT_PRIOR_STRENGTH: f64 = 10.0;

/// Compiles `text` against the schema, with the values that are `given` for its parameters. It
/// also returns the names of all its parameters.
pub(crate) fn parse_score(
    text: &str,
    registry: &Registry,
    given: &[(Text, f64)],
) -> Result<(Score, Vec<Text>)> {
    let mut tokens = Tokens::new(text)?;
    tokens.parameters = Some(Parameters {
        given,
        met: Vec::new(),
    });
    let mut parser = Parser {
        tokens: &mut tokens,
        registry,
        is_in_filter: false,
    };
    let score = parser.sum()?;
    tokens.expect_end("an operator")?;
    Ok((score, tokens.parameters.unwrap_or_default().met))
}

/// A recursive descent parser. Each method reads the part of the grammar that it is named for.
pub(super) struct Parser<'p, 'a> {
    pub(super) tokens: &'p mut Tokens<'a>,
    pub(super) registry: &'p Registry,
    pub(super) is_in_filter: bool,
}

fn scaled(weight: f64, formula: Formula) -> Formula {
    match formula {
        Formula::Constant(value) => Formula::Constant(Formula::clamp(weight * value)),
        other => Formula::Sum(vec![(weight, other)]),
    }
}

impl Parser<'_, '_> {
    /// A sum, and the text of each term.
    fn sum(&mut self) -> Result<Score> {
        let mut terms = Vec::new();
        let mut names = Vec::new();
        let mut sign = 1.0;
        let mut start = self.tokens.start;
        loop {
            terms.push(match self.product()? {
                // A lone weighted term joins this sum, which saves a pass when it is evaluated.
                Formula::Sum(mut inner) if inner.len() == 1 => {
                    let (weight, term) = inner.remove(0);
                    (sign * weight, term)
                }
                term => (sign, term),
            });
            names.push(self.tokens.since(start).into());
            start = self.tokens.start;
            if self.tokens.eat("+")? {
                sign = 1.0;
                start = self.tokens.start;
            } else if self.tokens.eat("-")? {
                sign = -1.0;
            } else {
                break;
            }
        }
        let formula = if let [(1.0, _)] = terms[..] {
            let (_, only_term) = terms.remove(0);
            only_term
        } else {
            Formula::Sum(terms)
        };
        Ok(Score { formula, names })
    }

    fn product(&mut self) -> Result<Formula> {
        let mut left = self.factor()?;
        loop {
            left = if self.tokens.eat("*")? {
                match [left, self.factor()?] {
                    [Formula::Constant(weight), other] | [other, Formula::Constant(weight)] => {
                        scaled(weight, other)
                    }
                    both => Formula::Product(Box::new(both)),
                }
            } else if self.tokens.eat("/")? {
                Formula::Quotient(Box::new([left, self.factor()?]))
            } else {
                return Ok(left);
            };
        }
    }

    fn factor(&mut self) -> Result<Formula> {
        if self.tokens.eat("-")? {
            self.tokens.enter()?;
            let inner = self.factor()?;
            self.tokens.leave();
            return Ok(scaled(-1.0, inner));
        }
        let base = self.atom()?;
        if !self.tokens.eat("^")? {
            return Ok(base);
        }
        let power = self.positive()?;
        // A curve must be monotonic, so an even power is taken of the absolute value.
        Ok(match power % 2.0 {
            0.0 => Formula::Curve(Curve::Power(power), Box::new(Formula::Abs(Box::new(base)))),
            1.0 => Formula::Curve(Curve::Odd(power), Box::new(base)),
            _ => Formula::Curve(Curve::Power(power), Box::new(base)),
        })
    }

    fn nested(&mut self) -> Result<Formula> {
        self.tokens.enter()?;
        let formula = self.sum()?.formula;
        self.tokens.leave();
        Ok(formula)
    }

    fn atom(&mut self) -> Result<Formula> {
        if self.tokens.eat("(")? {
            let inner = self.nested()?;
            self.tokens.expect(")")?;
            return Ok(inner);
        }
        if let Some(function) = self.tokens.function() {
            return self.call(function);
        }
        self.tokens.count_term()?;
        if let Token::Number(_) = self.tokens.current {
            let number = self.tokens.signed()?;
            return Ok(Formula::Constant(Formula::clamp(number)));
        }
        for (word, formula) in [
            ("age", Formula::age()),
            ("relevance", Formula::Relevance),
            ("created_at", Formula::Leaf(Measure::Created)),
        ] {
            if self.tokens.eat(word)? {
                return Ok(formula);
            }
        }
        let field = self.numeric_field(&["age", "relevance", "created_at"])?;
        Ok(Formula::Leaf(Measure::Field(field)))
    }

    /// The name of a field that holds numbers, times or booleans. `others` may be suggested in
    /// place of an unknown one.
    fn numeric_field(&mut self, others: &[&str]) -> Result<FieldId> {
        let start = self.tokens.start;
        let fields = &self.registry.fields;
        let known = fields
            .iter()
            .map(|(name, _)| name.as_str())
            .chain(others.iter().copied());
        let find = |name: &str| Registry::find(fields, name);
        match self.tokens.name("field", find, known)? {
            (_, FieldType::Keyword | FieldType::Keywords) => Err(self.tokens.error_at(
                start,
                "this field holds keywords, and a score needs a number",
            )),
            (field, _) => Ok(field),
        }
    }

    /// A call of `function`, whose name is the current token.
    pub(super) fn call(&mut self, function: &str) -> Result<Formula> {
        let start = self.tokens.start;
        self.tokens.count_term()?;
        self.tokens.advance()?;
        self.tokens.expect("(")?;
        let curve = |curve: Curve, inner: Formula| Formula::Curve(curve, Box::new(inner));
        let formula = match function {
            "decayed" => self.decayed()?,
            "count" => Formula::count(self.kinds()?, self.window_or(Window::AllTime)?),
            "velocity" => {
                let kinds = self.kinds()?;
                let window = self.window_or(Window::Hour)?;
                let hours = window
                    .hours()
                    .map_err(|error| self.tokens.error_at(start, error.to_string()))?;
                Formula::Quotient(Box::new([
                    Formula::count(kinds, window),
                    Formula::Constant(hours),
                ]))
            }
            "ratio" => self.ratio()?,
            "hot" => self.votes(VoteScore::Hot)?,
            "best" => self.votes(VoteScore::Best)?,
            "controversial" => self.votes(VoteScore::Controversial)?,
            "for_you" => Formula::Learned,
            "exp_decay" => curve(Curve::Exponential(self.hours()?), Formula::age()),
            "gauss_decay" => curve(Curve::Gaussian(self.hours()?), Formula::age()),
            "linear_decay" => curve(Curve::Linear(self.hours()?), Formula::age()),
            "gravity" => {
                let points = self.nested()?;
                let power = if self.tokens.eat(",")? {
                    self.positive()?
                } else {
                    DEFAULT_GRAVITY
                };
                Formula::Product(Box::new([
                    points,
                    curve(Curve::Gravity(power), Formula::age()),
                ]))
            }
            "exp" => curve(Curve::Exp, self.nested()?),
            "ln" => curve(Curve::Ln, self.nested()?),
            "log10" => curve(Curve::Log10, self.nested()?),
            "sqrt" => curve(Curve::Power(0.5), self.nested()?),
            "abs" => Formula::Abs(Box::new(self.nested()?)),
            "min" => Formula::Min(self.pair()?),
            "max" => Formula::Max(self.pair()?),
            "if" if self.is_in_filter => {
                let problem = "a filter cannot use if(); join its conditions with `and` and `or`";
                return Err(self.tokens.error_at(start, problem));
            }
            "if" => {
                let condition = read_filter(self.tokens, self.registry, FieldOwner::Item)?;
                self.tokens.expect(",")?;
                Formula::If(Box::new(condition), self.pair()?)
            }
            "param" => Formula::Constant(Formula::clamp(self.tokens.parameter()?)),
            "coalesce" => {
                let field = self.numeric_field(&[])?;
                self.tokens.expect(",")?;
                Formula::coalesce(field, self.nested()?)
            }
            _ => {
                let advice = match crate::model::nearest(function, FUNCTIONS) {
                    Some(near) => format!("did you mean {near}?"),
                    None => format!("there are {}", FUNCTIONS.join(", ")),
                };
                let problem = format!("unknown function {function:?}; {advice}");
                return Err(self.tokens.error_at(start, problem));
            }
        };
        self.tokens.expect(")")?;
        Ok(formula)
    }

    fn pair(&mut self) -> Result<Box<[Formula; 2]>> {
        let first = self.nested()?;
        self.tokens.expect(",")?;
        Ok(Box::new([first, self.nested()?]))
    }

    fn kinds(&mut self) -> Result<KindSet> {
        if self.tokens.eat("net")? {
            return Ok(KindSet::Net);
        }
        let registry = self.registry;
        self.tokens.name(
            "signal kind",
            |name| registry.kind_id(name).ok().map(KindSet::One),
            registry.kind_names().chain(["net"]),
        )
    }

    fn decayed(&mut self) -> Result<Formula> {
        let kinds = self.kinds()?;
        let given = self.tokens.eat(",")?;
        let start = self.tokens.start;
        let half_life = if given { self.tokens.duration()? } else { DAY };
        self.registry
            .check_half_life(kinds, half_life)
            .map_err(|error| self.tokens.error_at(start, error.to_string()))?;
        Ok(Formula::Leaf(Measure::Decayed(kinds, half_life)))
    }

    fn ratio(&mut self) -> Result<Formula> {
        let hits = self.kinds()?;
        self.tokens.expect(",")?;
        let start = self.tokens.start;
        let trials = self.kinds()?;
        if trials == KindSet::Net {
            return Err(self.tokens.error_at(
                start,
                "the trials of a ratio are one kind, such as impression",
            ));
        }
        let prior = if self.tokens.eat(",")? {
            Formula::clamp(self.tokens.signed()?)
        } else {
            0.0
        };
        let strength = if self.tokens.eat(",")? {
            self.positive()?
        } else {
            DEFAULT_PRIOR_STRENGTH
        };
        Ok(Formula::Leaf(Measure::Ratio {
            hits,
            trials,
            prior: prior.to_bits(),
            strength: strength.to_bits(),
        }))
    }

    fn votes(&mut self, rule: VoteScore) -> Result<Formula> {
        let window = if self.tokens.current == Token::Symbol(")") {
            Window::AllTime
        } else {
            self.window()?
        };
        Ok(Formula::votes(rule, window))
    }

    /// The window after a comma, if there is one.
    fn window_or(&mut self, default: Window) -> Result<Window> {
        if self.tokens.eat(",")? {
            self.window()
        } else {
            Ok(default)
        }
    }

    fn window(&mut self) -> Result<Window> {
        let start = self.tokens.start;
        self.tokens.advance()?;
        let parsed = self.tokens.since(start).parse();
        parsed.map_err(|error: Error| self.tokens.error_at(start, error.to_string()))
    }

    fn hours(&mut self) -> Result<f64> {
        let start = self.tokens.start;
        match self.tokens.duration()? {
            Micros::ZERO => Err(self
                .tokens
                .error_at(start, "expected a duration above zero")),
            length => Ok(length.in_units_of(HOUR)),
        }
    }

    fn positive(&mut self) -> Result<f64> {
        let start = self.tokens.start;
        let number = self.tokens.signed()?;
        if number > 0.0 {
            Ok(Formula::clamp(number))
        } else {
            Err(self.tokens.error_at(start, "expected a number above zero"))
        }
    }
}
