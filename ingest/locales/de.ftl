help = Hilfe erhalten
ask-again = Neuen Link anfordern
ask-again-code = Neuen Code anfordern
sign-in = Anmelden
back-to-sign-in = Zurück zur Anmeldung
try-again = Erneut versuchen
needs-script = Für diesen Schritt ist JavaScript nötig.

forgot-title = Passwort vergessen?
forgot-text = Geben Sie die Adresse Ihres Kontos ein. Wir senden Ihnen einen Link, mit dem Sie ein neues wählen.
email = E-Mail-Adresse
forgot-text-or-username = Geben Sie die Adresse oder den Benutzernamen Ihres Kontos ein. Wir senden Ihnen einen Link, mit dem Sie ein neues wählen.
forgot-text-code = Geben Sie die Adresse Ihres Kontos ein. Wir senden Ihnen einen Code, den Sie hier eingeben.
forgot-text-code-or-username = Geben Sie die Adresse oder den Benutzernamen Ihres Kontos ein. Wir senden Ihnen einen Code, den Sie hier eingeben.
email-or-username = E-Mail-Adresse oder Benutzername
forgot-button = Link senden
forgot-button-code = Code senden
forgot-checking = Ihr Browser wird geprüft …
sent-title = Sehen Sie in Ihr Postfach
sent-text = Wenn es dieses Konto gibt, ist ein Link unterwegs. Öffnen Sie ihn auf diesem Gerät.
sent-text-code = Wenn es dieses Konto gibt, ist ein Code unterwegs. Sie können ihn auf jedem Gerät lesen und hier eingeben.
sent-life = Der Link gilt { $count ->
        [one] eine Minute
       *[other] { $count } Minuten
    } lang.
sent-life-code = Der Code gilt { $count ->
        [one] eine Minute
       *[other] { $count } Minuten
    } lang.
sent-early = Für eine weitere E-Mail ist es zu früh. Verwenden Sie die aus Ihrer letzten Anfrage, oder warten Sie und senden Sie sie erneut.
sent-expired = Die E-Mail aus dieser Anfrage ist inzwischen abgelaufen. Senden Sie sie erneut.
enter-code = Code aus der E-Mail
enter-code-button = Weiter
resend-title = Nichts angekommen?
resend-text = Sehen Sie im Spam-Ordner nach und prüfen Sie oben die Schreibweise.
resend-seconds = Eine weitere E-Mail ist { $count ->
        [one] eine Sekunde
       *[other] { $count } Sekunden
    } nach der letzten möglich.
resend-minutes = Eine weitere E-Mail ist { $count } Minuten nach der letzten möglich.
resend-button = Erneut senden
resend-limit = Ein Konto erhält nur wenige solcher E-Mails am Tag. Wenn Sie schon mehrere haben, verwenden Sie die neueste, oder fragen Sie in einer Stunde erneut an.
other-address = Andere Adresse verwenden

choose-title = Neues Passwort wählen
account = Konto: { $name }
new-password = Neues Passwort
password-hint = Mindestens { $count } Zeichen. Einige Wörter ohne Zusammenhang eignen sich gut.
password-show = Passwort anzeigen
password-too-short = Noch nicht lang genug.
password-long-enough = Lang genug.
password-same = Beide stimmen überein.
confirm-password = Neues Passwort wiederholen
choose-button = Passwort ändern

step-up-title = Bestätigen Sie, dass Sie es sind
totp-label = Code aus Ihrer Authenticator-App
passkey-text = Danach werden Sie nach Ihrem Passkey gefragt.
push-text = Wir senden eine Anfrage an die App auf Ihrem Telefon und zeigen Ihnen eine Zahl, die Sie dort eingeben.
push-button = Anfrage senden
push-number = Geben Sie zuerst diese Zahl in der App auf Ihrem Telefon ein:
use-webauthn = Stattdessen einen Passkey verwenden
use-push = Stattdessen die App auf dem Telefon verwenden
use-totp = Stattdessen die Authenticator-App verwenden
use-recovery-code = Stattdessen einen Wiederherstellungscode verwenden
use-lost = Ich habe meinen zweiten Faktor verloren
recovery-label = Wiederherstellungscode
recovery-hint = Einer der Codes, die Sie beim Einrichten Ihres zweiten Faktors gespeichert haben.
lost-title = Zweiten Faktor verloren?
lost-text = Wenden Sie sich an unseren Support. Sobald er geprüft hat, wer Sie sind, kann er ein einmaliges Zurücksetzen ohne den Faktor freigeben. Zu Ihrer Sicherheit gilt das erst nach einer Wartezeit; den Zeitpunkt senden wir Ihnen per E-Mail.
lost-waiting = Unser Support hat ein einmaliges Zurücksetzen ohne zweiten Faktor ab { $time } UTC freigegeben. Fordern Sie es dann erneut an.
lost-button = Support kontaktieren
lost-back = Zurück
no-factor-title = Wenden Sie sich an den Support
no-factor-text = Dieses Konto braucht einen zweiten Schritt, der hier nicht möglich ist. Sein Passwort lässt sich daher nicht über einen Link zurücksetzen. Wenn Sie sich sonst über einen anderen Dienst anmelden, nutzen Sie diesen. Wenden Sie sich andernfalls an unseren Support: Er prüft, wer Sie sind, und hilft Ihnen weiter.

elsewhere-title = Dieser Link wurde woanders angefordert
elsewhere-text = Zum Schutz Ihres Kontos funktioniert er nur auf dem Gerät und in dem Netz, von dem aus er angefordert wurde.
elsewhere-offer = Wir können Ihnen einen neuen Link senden, der hier funktioniert.
elsewhere-button = Link für dieses Gerät senden
fresh-sent-title = Sehen Sie in Ihr Postfach
fresh-sent-text = Ein neuer Link ist an dieselbe Adresse unterwegs. Öffnen Sie ihn auf diesem Gerät.
expired-title = Dieser Link funktioniert nicht mehr
expired-text = Er ist abgelaufen, wurde verwendet oder wurde ungültig gemacht.
damaged-title = Dieser Link ist unvollständig
damaged-text = Ein Teil fehlt oder wurde unterwegs verändert. Öffnen Sie ihn erneut aus der E-Mail, oder kopieren Sie ihn vollständig.
replaced-title = Suchen Sie die neuere E-Mail
replaced-text = Dieser Link funktioniert hier nicht mehr, aber wir haben Ihnen inzwischen einen neueren gesendet. Öffnen Sie unsere neueste E-Mail.
used-title = { done-title }
used-text = Das haben Sie in diesem Browser getan. Dieser Link funktioniert nicht mehr, denn jeder gilt nur einmal.
unsaved-title = Dieses Passwort wurde nicht gespeichert
unsaved-text = Sie haben diesen Link bereits verwendet. Melden Sie sich mit dem Passwort an, das Sie dabei gewählt haben.
too-late-title = Diese Seite ist abgelaufen
too-late-text = Hier lässt sich nichts mehr ändern. Eine Änderung Ihres Passworts bleibt davon unberührt.
missing-title = Diese Seite gibt es nicht
missing-text = Prüfen Sie die Adresse. Wenn Sie sie aus einer E-Mail kopiert haben, fehlt vielleicht ein Teil.
trouble-title = Das hat nicht geklappt

done-title = Ihr Passwort wurde geändert
done-text = Sie können sich jetzt mit dem neuen anmelden.
protect-title = Schützen Sie Ihr Konto
protect-text = Mit einem Passkey kann niemand Ihr Konto übernehmen, nur weil er Ihre E-Mails liest.
protect-more = Ihr Konto hat einen zweiten Faktor. Sie können einen weiteren hinzufügen oder eine verlorene Authenticator-App ersetzen.
add-passkey = Passkey hinzufügen
add-totp = Authenticator-App einrichten
enrol-totp-text = Scannen Sie dies mit der App oder geben Sie den Schlüssel darunter ein. Tippen Sie dann den angezeigten Code ein.
enrol-totp-button = Abschließen
done-passkey-added = Ihr Passkey wurde hinzugefügt.
done-totp-added = Ihre Authenticator-App ist eingerichtet.
done-code-spent = Dieser Wiederherstellungscode ist nun verbraucht.
recovery-title = Wiederherstellungscodes
recovery-save = Speichern Sie diese Codes jetzt, aber nicht in Ihrem Postfach. Wenn Sie Ihren zweiten Faktor verlieren, erlaubt jeder ein Zurücksetzen. Sie lassen sich später nicht mehr anzeigen.
recovery-left = Übrige Codes: { $count }. Ein neuer Satz ersetzt sie alle.
recovery-button = Neue Wiederherstellungscodes erstellen
sessions-title = Andere Geräte
sessions-text = Durch die Änderung wird Ihr Konto überall abgemeldet. Sie können das jetzt wiederholen.
sessions-button = Überall abmelden
done-signed-out = Ihr Konto wird überall abgemeldet.

report-title = Waren Sie das nicht?
report-reset = Damit werden alle Links zum Zurücksetzen für Ihr Konto ungültig, und unser Sicherheitsteam wird alarmiert.
report-notice = Damit wird Ihr Konto überall abgemeldet, alle Links zum Zurücksetzen werden ungültig, und unser Sicherheitsteam wird alarmiert.
report-waiver = Außerdem wird die Freigabe unseres Supports für ein Zurücksetzen ohne zweiten Faktor widerrufen.
report-button = Das war ich nicht
reported-title = Danke
reported-text = Unser Sicherheitsteam wurde alarmiert, und der Link lässt sich nicht verwenden.
reported-ask = Wenn Sie doch ein neues Passwort möchten, fordern Sie jetzt in der App oder auf dieser Website einen Link an.
reported-next = Wählen Sie jetzt ein neues Passwort

error-email = Geben Sie eine E-Mail-Adresse ein, etwa name@example.com.
error-too-short = Verwenden Sie mindestens { $count } Zeichen.
error-too-long = Dieses Passwort ist für das Konto zu lang. Es darf { $count } Bytes haben; ein Umlaut belegt zwei.
error-guessable = Dieses Passwort ist verbreitet oder leicht zu erraten. Versuchen Sie einige Wörter ohne Zusammenhang.
error-breached = Dieses Passwort ist in einem Datenleck aufgetaucht, Angreifer werden es also ausprobieren. Wählen Sie ein anderes.
error-mistyped = Die beiden Passwörter stimmen nicht überein.
error-factor = Wir konnten nicht bestätigen, dass Sie es sind. Versuchen Sie es erneut; ein Code gilt nur einmal.
error-code = Dieser Code ist falsch oder gilt nicht mehr. Prüfen Sie die neueste E-Mail. Fordern Sie nach fünf Fehlversuchen einen neuen an.
error-code-digits = Geben Sie die { $count } Ziffern aus der E-Mail ein.
error-totp-digits = Geben Sie nur die Ziffern ein, die Ihre Authenticator-App zeigt, meist sechs.
error-recovery-shape = Das ist kein vollständiger Wiederherstellungscode. Geben Sie einen davon genau so ein, wie Sie ihn gespeichert haben.
error-push-pending = Die Anfrage auf Ihrem Telefon wurde noch nicht bestätigt.
error-passkey = Der Passkey hat nicht geantwortet. Versuchen Sie es erneut.
error-too-many = Es gab zu viele Versuche. Kommen Sie später wieder.
error-captcha = Wir müssen prüfen, dass Sie kein Roboter sind. Aktivieren Sie JavaScript und versuchen Sie es erneut.
error-form = Das Formular konnte nicht verarbeitet werden. Versuchen Sie es erneut.
error-cookies = Dieser Browser muss Cookies von dieser Website annehmen. Erlauben Sie sie und versuchen Sie es erneut.
error-other-site = Das Formular war veraltet oder kam von einer anderen Website. Versuchen Sie es hier erneut.
error-too-large = Ihre Eingabe ist viel zu lang. Gehen Sie zurück und versuchen Sie es mit einer kürzeren.
error-unavailable = Das geht gerade nicht. Versuchen Sie es gleich noch einmal.
