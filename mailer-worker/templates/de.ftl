reset-subject = Ihr Passwort bei { $brand } zurücksetzen
reset-title = Passwort zurücksetzen
reset-intro = Jemand möchte das Passwort Ihres Kontos bei { $brand } zurücksetzen. Wenn Sie das waren, wählen Sie über diesen Link ein neues.
reset-button = Neues Passwort wählen
reset-expiry = Der Link funktioniert nur einmal und nur { $minutes ->
        [one] eine Minute
       *[other] { $minutes } Minuten
    } lang (bis { $time } UTC). Öffnen Sie ihn auf dem Gerät, auf dem Sie ihn angefordert haben.
reset-not-you-title = Nicht von Ihnen angefordert?
reset-not-you = Ihr Passwort wurde nicht geändert. Sagen Sie uns Bescheid, dann machen wir den Link ungültig.

changed-subject = Ihr Passwort bei { $brand } wurde geändert
changed-title = Ihr Passwort wurde geändert
changed-intro = Das Passwort Ihres Kontos bei { $brand } wurde am { $date } um { $time } UTC über einen Link zum Zurücksetzen geändert. Wenn Sie das waren, müssen Sie nichts weiter tun.
changed-not-you-title = Das waren nicht Sie?
changed-not-you = Sagen Sie uns sofort Bescheid. Wir melden Ihr Konto überall ab und alarmieren unser Sicherheitsteam. Setzen Sie Ihr Passwort danach erneut zurück.

enrolled-subject = Ihrem Konto bei { $brand } wurde ein zweiter Faktor hinzugefügt
enrolled-title = Ein zweiter Faktor wurde hinzugefügt
enrolled-intro = Am { $date } um { $time } UTC wurde Ihrem Konto bei { $brand } eine Authenticator-App, ein Passkey oder ein neuer Satz Wiederherstellungscodes hinzugefügt. Sie brauchen einen zweiten Faktor, um Ihr Passwort zurückzusetzen. Wenn Sie das waren, müssen Sie nichts weiter tun.
enrolled-not-you-title = { changed-not-you-title }
enrolled-not-you = Sagen Sie uns sofort Bescheid. Wir melden Ihr Konto überall ab und alarmieren unser Sicherheitsteam. Bitten Sie danach unseren Support, den Faktor zu entfernen, und setzen Sie Ihr Passwort erneut zurück.

cleared-subject = Die zweiten Faktoren Ihres Kontos bei { $brand } wurden entfernt
cleared-title = Ihre zweiten Faktoren wurden entfernt
cleared-intro = Am { $date } um { $time } UTC hat unser Team die Authenticator-App und alle Passkeys aus Ihrem Konto bei { $brand } entfernt. Wenn Sie darum gebeten haben, können Sie nach dem Zurücksetzen Ihres Passworts einen neuen Faktor hinzufügen.
cleared-not-you-title = Sie haben nicht darum gebeten?
cleared-not-you = { changed-not-you }

incident-subject = Sicherheitshinweis zu Ihrem Konto bei { $brand }
incident-title = Sicherheitshinweis zu Ihrem Konto
incident-intro = Zwischen { $start } und { $end } UTC haben wir ungewöhnlich viele Anfragen zum Zurücksetzen von Passwörtern festgestellt. Auch für Ihr Konto bei { $brand } wurde eine solche E-Mail versendet. Wenn Sie sie nicht angefordert haben, löschen Sie sie. Die E-Mail allein ändert Ihr Passwort nicht.
incident-not-you-title = Hat jemand anderes Ihr Passwort geändert?
incident-not-you = { changed-not-you }

campaign-subject = Bitte wählen Sie ein neues Passwort für { $brand }
campaign-title = Bitte wählen Sie ein neues Passwort
campaign-intro = Zum Schutz Ihres Kontos bei { $brand } bitten wir Sie, ein neues Passwort zu wählen. Diese E-Mail geht von uns aus; niemand hat sie in Ihrem Namen angefordert.
campaign-expiry = Der Link funktioniert einmal, bis { $time } UTC. Danach erhalten Sie hier einen neuen:
campaign-new-link = Neuen Link anfordern
campaign-not-you-title = Stimmt etwas mit dieser E-Mail nicht?
campaign-not-you = { reset-not-you }

help-subject = So kommen Sie wieder in Ihr Konto bei { $brand }
help-title = Wir können Ihr Passwort nicht per E-Mail zurücksetzen
help-intro = Das Passwort Ihres Kontos bei { $brand } lässt sich nicht über einen Link zurücksetzen. Das Konto braucht einen zweiten Schritt, etwa eine Authenticator-App oder einen anderen Anmeldedienst, den unsere Seite nicht prüfen kann.
help-next = Wenn Sie sich sonst über einen anderen Dienst anmelden, nutzen Sie diesen. Wenden Sie sich andernfalls an unseren Support: Er prüft, wer Sie sind, und hilft Ihnen weiter.
help-not-you-title = { reset-not-you-title }
help-not-you = Ihr Passwort wurde nicht geändert. Sagen Sie uns Bescheid, dann informieren wir unser Sicherheitsteam.

code-subject = Ihr Code zum Zurücksetzen bei { $brand }
code-title = Ihr Code zum Zurücksetzen
code-intro = Jemand möchte das Passwort Ihres Kontos bei { $brand } zurücksetzen. Wenn Sie das waren, geben Sie diesen Code dort ein, wo Sie ihn angefordert haben.
code-expiry = Der Code funktioniert nur einmal und nur { $minutes ->
        [one] eine Minute
       *[other] { $minutes } Minuten
    } lang (bis { $time } UTC).
code-warning = Geben Sie ihn niemandem, auch nicht unserem Team. Wer Sie danach fragt, will Ihr Konto übernehmen.
code-not-you-title = { reset-not-you-title }
code-not-you = Ihr Passwort wurde nicht geändert. Sagen Sie uns Bescheid, dann machen wir den Code ungültig.

waiver-subject = Ihr Passwort bei { $brand } lässt sich bald ohne zweiten Faktor zurücksetzen
waiver-title = Unser Support hat ein Zurücksetzen ohne zweiten Faktor freigegeben
waiver-intro = Jemand hat unserem Support gemeldet, der zweite Faktor Ihres Kontos bei { $brand } sei verloren. Von { $start } bis { $end } UTC lässt sich das Passwort einmal ohne diesen Faktor zurücksetzen. Wenn Sie das waren, fordern Sie das Zurücksetzen in dieser Zeit an.
waiver-not-you-title = { reset-not-you-title }
waiver-not-you = Sagen Sie uns sofort Bescheid. Wir widerrufen die Freigabe, melden Ihr Konto überall ab und alarmieren unser Sicherheitsteam.

not-me = Das war ich nicht
advice-title = So unterscheiden Sie diese E-Mail von einer Fälschung
advice-links = Unsere Links führen nur zu { $hosts }. Prüfen Sie die Adresse, bevor Sie etwas eingeben.
advice-secrets = Wir bitten Sie nie, mit einem Passwort, Code oder Link zu antworten. Leiten Sie diese E-Mail nicht weiter.
advice-doubt = Klicken Sie im Zweifel nicht. Geben Sie unsere Adresse selbst im Browser ein.
settings = Sicherheitseinstellungen Ihres Kontos prüfen
support = Hilfe erhalten
