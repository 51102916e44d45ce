//! Reading a row by the header's columns.

use anyhow::{anyhow, ensure};
use csv::{ByteRecord, ReaderBuilder};
use resetd_model::address::Address;
use resetd_model::request::{MAX_USER_ID_BYTES, MAX_USERNAME_BYTES};

/// How `mysql` and `psql` write that a cell has no value.
const NULLS: [&str; 2] = ["NULL", "\\N"];

pub struct Columns {
    pub separator: u8,
    pub user_id: usize,
    pub email: usize,
    pub locale: Option<usize>,
    pub username: Option<usize>,
    pub names: Vec<String>,
    /// It has tabs or bars, and its header has no quotes.
    pub may_be_unquoted: bool,
}

pub struct Account<'a> {
    pub user_id: &'a str,
    pub email: Address,
    pub locale: Option<&'a str>,
    /// An account is of use without one, so a bad one is no fault of its row.
    pub username: Result<Option<&'a str>, &'static str>,
    /// Auth0 puts one before every text, to keep spreadsheets from running it.
    pub had_apostrophes: bool,
}

pub fn parser(separator: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder
}

pub fn split(line: &[u8], separator: u8) -> ByteRecord {
    parser(separator).from_reader(line).into_byte_records().flatten().next().unwrap_or_default()
}

impl Columns {
    /// A blank row, or a rule or count that `psql` or `mysql` prints with its table.
    pub fn is_no_account(&self, row: &ByteRecord) -> bool {
        let text = str::from_utf8(row.get(0).unwrap_or_default()).unwrap_or("?").trim();
        let words = text.trim_start_matches('(').trim_start_matches(|c: char| c.is_ascii_digit());
        let is_count = matches!(words, " row)" | " rows)")
            || words.starts_with(" rows in set")
            || words.starts_with(" row in set");
        let is_rule = text.contains("--") && text.bytes().all(|byte| b"-+".contains(&byte));
        row.iter().all(|cell| cell.trim_ascii().is_empty()) || (row.len() == 1 && (is_count || is_rule))
    }

    pub fn read<'a>(&self, row: &'a ByteRecord) -> anyhow::Result<Account<'a>> {
        ensure!(
            row.iter().skip(self.names.len()).all(|cell| cell.trim_ascii().is_empty()),
            "it has more cells than the header has columns"
        );
        ensure!(
            row.len() > self.user_id.max(self.email),
            "it has only {} of the header's {} cells; remove it if it is no account",
            row.len(),
            self.names.len()
        );
        let [id_is_marked, had_apostrophes] =
            [self.user_id, self.email].map(|index| row[index].trim_ascii().starts_with(b"'"));
        ensure!(id_is_marked || !had_apostrophes, "its email starts with an apostrophe; remove it");
        let cell = |index: usize| {
            let text = str::from_utf8(row.get(index).unwrap_or_default()).map_err(|_| {
                anyhow!("it is not UTF-8; save the file as UTF-8, or name its code page, as in --encoding windows-1252")
            })?;
            ensure!(!text.contains('\u{fffd}'), "it has a character that was lost between two encodings");
            let text = Some(text.trim()).filter(|text| !NULLS.contains(text)).unwrap_or_default();
            Ok(text.strip_prefix('\'').filter(|_| had_apostrophes).unwrap_or(text))
        };
        let user_id = cell(self.user_id)?;
        ensure!(
            (1..=MAX_USER_ID_BYTES).contains(&user_id.len()) && !user_id.contains(char::is_control),
            "its user_id must be 1 to {MAX_USER_ID_BYTES} bytes on one line"
        );
        ensure!(
            !is_from_a_spreadsheet(user_id),
            "its user_id {user_id:?} is a spreadsheet's rounded number or formula; export that column as text"
        );
        ensure!(!user_id.starts_with('"'), "its user_id has a space before its opening quote; remove it");
        ensure!(
            self.separator != b'\t' || !user_id.contains("\\\\"),
            "its user_id has two backslashes, which `mysql` and `psql` write for one; export with commas"
        );
        let email =
            Address::typed(cell(self.email)?).map_err(|error| anyhow!("its email {error}"))?.cleaned();
        let locale = self.locale.map(cell).transpose()?.filter(|locale| !locale.is_empty());
        let is_tag = |locale: &str| {
            locale.len() <= 35 && locale.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        ensure!(locale.is_none_or(is_tag), "its locale must be a language tag such as de or pt-BR");
        let username = match self.username.map(cell).transpose() {
            Ok(Some(name)) if self.separator == b'\t' && name.contains("\\\\") => {
                Err("its username has two backslashes, which `mysql` and `psql` write for one")
            }
            Ok(name)
                if name.is_none_or(|name| {
                    name.len() <= MAX_USERNAME_BYTES && !name.contains(char::is_control)
                }) =>
            {
                Ok(name.filter(|name| !name.is_empty()))
            }
            _ => Err("its username is not one short line of UTF-8"),
        };
        Ok(Account { user_id, email, locale, username, had_apostrophes })
    }
}

/// Such as `1.23457E+15`, whose last digits are gone, and `="007"`.
fn is_from_a_spreadsheet(id: &str) -> bool {
    let is_number = |text: &str| {
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
    };
    id.starts_with("=\"")
        || id.split_once("E+").is_some_and(|(digits, power)| is_number(digits) && is_number(power))
}
