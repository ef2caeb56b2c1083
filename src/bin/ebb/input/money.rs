//! Amounts of money, such as `$12.50`, `(£3)` and `1.299,00 €`.

/// Longer ones come before those that they contain.
const CURRENCIES: &str = "\
    US$ CA$ AU$ NZ$ HK$ MX$ NT$ R$ C$ A$ S$ $ € £ ¥ ￥ ₹ ₩ ₽ ₺ ₪ ₫ ₴ ₦ ₱ ฿ 円 元 원 zł Kč kr. kr \
    Rs. Rs USD EUR GBP JPY CNY INR CAD AUD NZD CHF SEK NOK DKK PLN CZK BRL MXN KRW HKD SGD ZAR";
/// Text that is longer than this is never taken for an amount.
const LONGEST_AMOUNT: usize = 48;

/// An amount, taken apart.
pub(super) struct Money {
    pub(super) currency: &'static str,
    /// The rest, with any minus at its start.
    pub(super) number: String,
}

impl Money {
    /// `None` unless `text` has a currency at one end. The rest may still be no number.
    pub(super) fn of(text: &str) -> Option<Self> {
        let is_digit = |c: char| c.is_ascii_digit();
        let is_bare = text.starts_with(is_digit) && text.ends_with(is_digit);
        if is_bare || text.len() > LONGEST_AMOUNT || !text.contains(is_digit) {
            return None;
        }
        // Accountants put a negative amount in brackets.
        let bracketed = text
            .strip_prefix('(')
            .and_then(|rest| rest.strip_suffix(')'));
        let negated = bracketed.or_else(|| text.strip_prefix(['-', '−']));
        let sign = if negated.is_some() { "-" } else { "" };
        let unsigned = negated.unwrap_or(text);
        CURRENCIES.split(' ').find_map(|currency| {
            let after = unsigned.strip_prefix(currency);
            let rest = after.or_else(|| unsigned.strip_suffix(currency))?;
            // With no space between, letters and digits are more likely a code, such as CAD100.
            let is_lettered = currency.bytes().all(|byte| byte.is_ascii_alphabetic());
            if is_lettered && rest.bytes().all(|byte| byte.is_ascii_digit()) {
                return None;
            }
            let number = format!("{sign}{}", rest.trim());
            Some(Self { currency, number })
        })
    }

    /// Whether `1.234` of this currency is surely under two.
    pub(super) fn has_point_for_decimals(&self) -> bool {
        ["$", "US$", "USD", "£", "GBP", "₹"].contains(&self.currency)
    }

    /// Whether `1,234` of this currency is surely over a thousand.
    pub(super) fn has_comma_for_thousands(&self) -> bool {
        ["$", "US$", "£", "¥", "￥", "₹", "₩", "円"].contains(&self.currency)
    }
}
