//! The language of mail and pages, and an operator's own words.

use resetd_tests::rig::Setup;
use resetd_tests::visitor::{Page, Visitor};
use serde_json::json;

use super::{ask, site};

pub fn with_words(setup: Setup, files: &[(&str, &str)]) -> Setup {
    std::fs::create_dir(setup.path("words")).unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(setup.path("words").join(name), text).unwrap());
    setup.set("mail.templates_dir", "words")
}

fn language(page: &Page) -> &str {
    page.html.split_once("<html lang=\"").unwrap().1.split('"').next().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn weights_scripts_and_long_lists_are_understood() {
    let words = "forgot-title = 忘記密碼？\nreset-subject = 重設密碼";
    let rig =
        with_words(site(), &[("zh.ftl", words), ("zh-Hant.ftl", words), ("pt_BR.ftl", words)]).start().await;
    let long = "gd-GB,gd;q=0.95,cy-GB;q=0.9,cy;q=0.85,ga-IE;q=0.8,ga;q=0.75,kw;q=0.7,es-419;q=0.6";
    for (list, expected) in [
        ("en;q=0.7, de;q=0.9", "de"),
        ("fr;q=0, *, ja-JP;q=0.1", "ja"),
        ("zh-TW", "zh-hant"),
        ("zh_HK.UTF-8", "zh-hant"),
        ("zh-Hans-TW", "zh"),
        ("pt-PT", "pt-br"),
        (long, "es"),
    ] {
        let page = Visitor::default().with("accept-language", list).get(&rig.url("/forgot")).await;
        let mail =
            rig.mailbox.reset_mail(&rig.request(json!({"user_id": "ada", "locale": list})).await).await;
        assert_eq!([language(&page), &mail.headers["content-language"]], [expected; 2], "{list}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_french_account_is_french_throughout_in_an_english_browser() {
    let rig = site().start().await;
    rig.directory.change("ada", |account| drop(account.extra.insert("locale".into(), "fr_CA".into())));
    let visitor =
        Visitor::default().with("accept-language", "en-US,en;q=0.9").with("sec-fetch-mode", "navigate");
    assert_eq!(language(&ask(&visitor, &rig.url("/forgot"), "ada@example.com").await), "en");
    let mail = rig.mailbox.wait_for("the mail", |_| true).await;
    let page = visitor.get(mail.link().unwrap()).await;
    assert_eq!(language(&page), "fr");
    let button = page.html.split_once("<button>").unwrap().1.split('<').next().unwrap();
    let choose = async |password: &str| {
        visitor.send(&page.form(button, &[("new_password", password), ("confirm_password", password)])).await
    };
    let stranger = Visitor::default().with("accept-language", "en");
    for page in [
        choose("short").await,
        choose("plum kettle orbit").await,
        stranger.get(mail.link().unwrap()).await,
        stranger.get(mail.report_link()).await,
    ] {
        assert_eq!(language(&page), "fr", "{}", page.html);
    }
    assert_eq!(language(&ask(&visitor, &rig.url("/forgot?locale=de"), "bob@example.com").await), "de");
    assert_eq!(language(&visitor.get(&rig.mailbox.nth_secret(1).await).await), "de");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_templates_folder_words_the_pages_too_and_each_keeps_to_its_own_messages() {
    let files = [
        (
            "it.ftl",
            "\u{feff}forgot-title = Password dimenticata?\r\nreset-subject = Reimposta la password\r\n",
        ),
        ("en.ftl", "forgot-button = Mail me <now>\nreset-title = Only for mail\nforgot-titel = Misspelt"),
        ("nl.ftl", "reset-subject = Wachtwoord"),
        ("ar.ftl", "forgot-title = نسيت كلمة المرور؟"),
        ("he.ftl", "reset-subject = איפוס סיסמה"),
    ];
    let rig = with_words(site(), &files).start().await;
    let form =
        async |list: &str| Visitor::default().with("accept-language", list).get(&rig.url("/forgot")).await;
    form("it").await.says("Password dimenticata?").says("Mail me &lt;now&gt;");
    assert_eq!(language(&form("nl, de;q=0.5").await), "de");
    assert!(
        form("ar-EG").await.html.contains("dir=\"rtl\"") && !form("it").await.html.contains("dir=\"rtl\"")
    );
    for (locale, expected) in [("it", "it"), ("ar, de;q=0.5", "de"), ("he", "he")] {
        let mail =
            rig.mailbox.reset_mail(&rig.request(json!({"user_id": "ada", "locale": locale})).await).await;
        assert_eq!(
            (&*mail.headers["content-language"], mail.html.contains("dir=\"rtl\"")),
            (expected, locale == "he")
        );
        assert!(!Visitor::default().get(mail.link().unwrap()).await.text().contains("Only for mail"));
    }
    assert!(rig.cli(&["doctor"]).await.stdout.contains("named `forgot-titel` (en.ftl)\n"));

    for (source, fault) in
        [("sent-life = { $minuti }", "`sent-life` in it"), ("forgot-title: Ciao", "it.ftl is not valid")]
    {
        std::fs::write(rig.path("words/it.ftl"), source).unwrap();
        let doctor = rig.cli(&["doctor"]).await;
        assert!(doctor.code != Some(0) && doctor.stdout.contains(fault), "{}", doctor.stdout);
    }
}

#[test]
fn no_message_of_the_pages_is_named_like_one_of_the_mail() {
    let [pages, mail] = ["../ingest/locales/en.ftl", "../mailer-worker/templates/en.ftl"]
        .map(|path| std::fs::read_to_string(resetd_tests::file(path)).unwrap());
    let of_mail = resetd_shared::text::message_keys(&mail);
    assert_eq!(resetd_shared::text::message_keys(&pages).into_iter().find(|key| of_mail.contains(key)), None);
}
