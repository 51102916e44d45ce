//! Reads a CSV file of accounts into the built-in directory.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, anyhow, bail, ensure};
use csv::{ByteRecord, ReaderBuilder, Trim};
use resetd_shared::address::Address;
use resetd_shared::directory::{BuiltinDirectory, Import};
use resetd_shared::request::MAX_USER_ID_BYTES;

const SEPARATORS: [u8; 3] = [b',', b';', b'\t'];

/// All or nothing.
pub fn import(directory: &BuiltinDirectory, source: impl Read) -> anyhow::Result<u64> {
    let mut source = BufReader::new(source);
    let start = source.fill_buf()?;
    ensure!(!start.contains(&0), "the file is not UTF-8 text; save it as CSV in UTF-8");
    let first_line = start.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let separator = SEPARATORS.into_iter().find(|separator| first_line.contains(separator)).unwrap_or(b',');
    let mut reader =
        ReaderBuilder::new().delimiter(separator).trim(Trim::All).flexible(true).from_reader(source);
    let columns = Columns::find(reader.byte_headers()?).context("line 1")?;

    let (import, mut count) = (directory.import()?, 0);
    for row in reader.byte_records() {
        let row = row?;
        if row.iter().any(|cell| !cell.is_empty()) {
            let line = row.position().map_or(0, csv::Position::line);
            columns.add(&row, i64::try_from(line)?, &import).with_context(|| format!("line {line}"))?;
            count += 1;
        }
    }
    import.commit()?;
    Ok(count)
}

struct Columns {
    user_id: usize,
    email: usize,
    locale: Option<usize>,
    count: usize,
}

impl Columns {
    fn find(header: &ByteRecord) -> anyhow::Result<Self> {
        let find = |name: &str| {
            let mut found =
                header.iter().enumerate().filter(|(_, cell)| cell.eq_ignore_ascii_case(name.as_bytes()));
            match (found.next(), found.next()) {
                (_, Some(_)) => bail!("there are two `{name}` columns"),
                (first, None) => Ok(first.map(|(index, _)| index)),
            }
        };
        let require = |name: &str| {
            find(name)?
                .with_context(|| format!("there is no `{name}` column; the first line must name the columns"))
        };
        Ok(Self {
            user_id: require("user_id")?,
            email: require("email")?,
            locale: find("locale")?,
            count: header.len(),
        })
    }

    fn add(&self, row: &ByteRecord, line: i64, import: &Import<'_>) -> anyhow::Result<()> {
        ensure!(
            row.iter().skip(self.count).all(<[u8]>::is_empty),
            "it has more cells than the first line has columns"
        );
        let cell = |index: usize| {
            str::from_utf8(row.get(index).unwrap_or_default())
                .map(str::trim)
                .map_err(|_| anyhow!("it is not UTF-8; save the file as UTF-8"))
        };
        let user_id = cell(self.user_id)?;
        ensure!(
            (1..=MAX_USER_ID_BYTES).contains(&user_id.len()) && !user_id.contains(char::is_control),
            "its user_id must be 1 to {MAX_USER_ID_BYTES} bytes on one line"
        );
        let email = Address::parse(cell(self.email)?).map_err(|error| anyhow!("its email {error}"))?;
        let locale = self.locale.map(cell).transpose()?.filter(|locale| !locale.is_empty());
        let is_tag = |locale: &str| {
            locale.len() <= 35 && locale.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        ensure!(locale.is_none_or(is_tag), "its locale must be a language tag such as de or pt-BR");
        Ok(import.add(line, user_id, &email, locale)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The accounts that the file leaves behind, and the error if there was one.
    fn run_import(csv: &[u8]) -> (String, String) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("accounts.sqlite");
        let error =
            import(&BuiltinDirectory::open(&path).unwrap(), csv).err().map(|error| format!("{error:#}"));
        let sql =
            "SELECT coalesce(group_concat(concat_ws(' ', user_id, email, locale), '|'), '') FROM accounts";
        (
            rusqlite::Connection::open(path).unwrap().query_row(sql, [], |row| row.get(0)).unwrap(),
            error.unwrap_or_default(),
        )
    }

    #[test]
    fn files_as_people_save_them_give_the_same_accounts() {
        for csv in [
            "user_id,email,locale\n007,ada@example.com,de\n8,bob@example.com\n",
            "\u{feff}User_ID , EMAIL,Locale\r\n007, ada@example.com ,de\r\n\r\n,,\r\n8,\"bob@example.com\",",
            "email;name;user_id;locale\nada@example.com;Lovelace, Ada;007;de\nbob@example.com;;8;\n",
        ] {
            assert_eq!(
                run_import(csv.as_bytes()),
                ("007 ada@example.com de|8 bob@example.com".into(), String::new()),
                "{csv:?}"
            );
        }
    }

    #[test]
    fn one_bad_line_is_named_and_nothing_is_imported() {
        for (rest, expected) in [
            (&b"2,nobody"[..], "line 3: its email must have the form"),
            (b"1,bob@example.com", "line 3: its user_id is also on line 2"),
            (b"2,ADA@example.com", "line 3: its email already belongs to user_id \"1\""),
            (b",bob@example.com", "line 3: its user_id must be"),
            (b"2,bob@example.com,eve@example.com", "line 3: it has more cells"),
            (b"2,j\xf6rg@example.com", "line 3: it is not UTF-8"),
        ] {
            let (accounts, error) = run_import(&[b"user_id,email\n1,ada@example.com\n", rest].concat());
            assert!(accounts.is_empty() && error.starts_with(expected), "{error}");
        }
        assert!(run_import(b"1,ada@example.com").1.starts_with("line 1: there is no `user_id` column"));
    }
}
