help = Obtenir de l’aide
ask-again = Demander un nouveau lien
ask-again-code = Demander un nouveau code
sign-in = Se connecter
back-to-sign-in = Retour à la connexion
try-again = Réessayer
needs-script = Cette étape nécessite JavaScript.

forgot-title = Mot de passe oublié ?
forgot-text = Saisissez l’adresse de votre compte. Nous vous enverrons un lien pour en choisir un nouveau.
email = Adresse e-mail
forgot-text-or-username = Saisissez l’adresse ou le nom d’utilisateur de votre compte. Nous vous enverrons un lien pour en choisir un nouveau.
forgot-text-code = Saisissez l’adresse de votre compte. Nous vous enverrons un code à saisir ici.
forgot-text-code-or-username = Saisissez l’adresse ou le nom d’utilisateur de votre compte. Nous vous enverrons un code à saisir ici.
email-or-username = Adresse e-mail ou nom d’utilisateur
forgot-button = Envoyer le lien
forgot-button-code = Envoyer le code
forgot-checking = Vérification de votre navigateur…
sent-title = Consultez votre messagerie
sent-text = Si ce compte existe, un lien est en route. Ouvrez-le sur cet appareil.
sent-text-code = Si ce compte existe, un code est en route. Vous pouvez le lire sur n’importe quel appareil et le saisir ici.
sent-life = Le lien est valable { $count ->
        [one] une minute
       *[other] { $count } minutes
    }.
sent-life-code = Le code est valable { $count ->
        [one] une minute
       *[other] { $count } minutes
    }.
sent-early = Il est trop tôt pour un nouvel e-mail. Utilisez celui de votre dernière demande, ou patientez avant de le renvoyer.
sent-expired = L’e-mail de cette demande a expiré. Renvoyez-le.
enter-code = Code reçu par e-mail
enter-code-button = Continuer
resend-title = Rien reçu ?
resend-text = Regardez dans vos indésirables et vérifiez la saisie ci-dessus.
resend-seconds = Un autre e-mail peut être envoyé { $count ->
        [one] une seconde
       *[other] { $count } secondes
    } après le précédent.
resend-minutes = Un autre e-mail peut être envoyé { $count } minutes après le précédent.
resend-button = Renvoyer
resend-limit = Un compte ne reçoit que quelques e-mails de ce type par jour. Si vous en avez déjà plusieurs, utilisez le plus récent ou refaites la demande dans une heure.
other-address = Utiliser une autre adresse

choose-title = Choisissez un nouveau mot de passe
account = Compte : { $name }
new-password = Nouveau mot de passe
password-hint = Au moins { $count } caractères. Quelques mots sans rapport conviennent très bien.
password-show = Afficher le mot de passe
password-too-short = Pas encore assez long.
password-long-enough = Assez long.
password-same = Les deux correspondent.
confirm-password = Confirmez le mot de passe
choose-button = Modifier le mot de passe

step-up-title = Confirmez votre identité
totp-label = Code de votre application d’authentification
passkey-text = Votre clé d’accès vous sera ensuite demandée.
push-text = Nous allons envoyer une demande à l’application de votre téléphone et afficher un nombre à y saisir.
push-button = Envoyer la demande
push-number = Saisissez d’abord ce nombre dans l’application de votre téléphone :
use-webauthn = Utiliser plutôt une clé d’accès
use-push = Utiliser plutôt l’application du téléphone
use-totp = Utiliser plutôt l’application d’authentification
use-recovery-code = Utiliser plutôt un code de secours
use-lost = J’ai perdu mon second facteur
recovery-label = Code de secours
recovery-hint = L’un des codes enregistrés lors de la configuration de votre second facteur.
lost-title = Second facteur perdu ?
lost-text = Contactez notre assistance. Après avoir vérifié votre identité, elle peut autoriser une réinitialisation sans ce facteur. Pour votre sécurité, cela ne prend effet qu’après un délai ; nous vous enverrons l’heure par e-mail.
lost-waiting = Notre assistance a autorisé une réinitialisation sans second facteur à partir du { $time } UTC. Refaites alors la demande.
lost-button = Contacter l’assistance
lost-back = Retour
no-factor-title = Contactez l’assistance
no-factor-text = Ce compte exige une seconde étape qui ne peut pas être effectuée ici. Son mot de passe ne peut donc pas être réinitialisé par un lien. Si vous vous connectez d’habitude par un autre service, utilisez-le. Sinon, contactez notre assistance : elle vérifiera votre identité et vous aidera à retrouver l’accès.

elsewhere-title = Ce lien a été demandé ailleurs
elsewhere-text = Pour protéger votre compte, il ne fonctionne que sur l’appareil et le réseau d’où il a été demandé.
elsewhere-offer = Nous pouvons vous envoyer un nouveau lien valable ici.
elsewhere-button = Envoyer un lien pour cet appareil
fresh-sent-title = Consultez votre messagerie
fresh-sent-text = Un nouveau lien est en route vers la même adresse. Ouvrez-le sur cet appareil.
expired-title = Ce lien ne fonctionne plus
expired-text = Il a expiré, a déjà servi ou a été annulé.
damaged-title = Ce lien est incomplet
damaged-text = Une partie manque ou a été modifiée en route. Rouvrez-le depuis l’e-mail, ou copiez-le en entier.
replaced-title = Cherchez un e-mail plus récent
replaced-text = Ce lien ne fonctionne plus ici, mais nous vous en avons envoyé un autre depuis. Ouvrez notre e-mail le plus récent.
used-title = { done-title }
used-text = Vous l’avez fait dans ce navigateur. Ce lien ne fonctionne plus, car chacun ne sert qu’une fois.
unsaved-title = Ce mot de passe n’a pas été enregistré
unsaved-text = Vous avez déjà utilisé ce lien. Connectez-vous avec le mot de passe choisi à ce moment-là.
too-late-title = Cette page a expiré
too-late-text = Plus rien ne peut être modifié ici. Cela n’annule pas le changement de votre mot de passe.
missing-title = Cette page n’existe pas
missing-text = Vérifiez l’adresse. Si vous l’avez copiée depuis un e-mail, il en manque peut-être une partie.
trouble-title = Cela n’a pas fonctionné

done-title = Votre mot de passe a été modifié
done-text = Vous pouvez maintenant vous connecter avec le nouveau.
protect-title = Protégez votre compte
protect-text = Avec une clé d’accès, lire vos e-mails ne suffit plus pour s’emparer de votre compte.
protect-more = Votre compte a un second facteur. Vous pouvez en ajouter un autre ou remplacer une application d’authentification perdue.
add-passkey = Ajouter une clé d’accès
add-totp = Configurer une application d’authentification
enrol-totp-text = Scannez ceci avec l’application ou saisissez la clé ci-dessous, puis tapez le code affiché.
enrol-totp-button = Terminer
done-passkey-added = Votre clé d’accès a été ajoutée.
done-totp-added = Votre application d’authentification est configurée.
done-code-spent = Ce code de secours est maintenant utilisé.
recovery-title = Codes de secours
recovery-save = Enregistrez-les maintenant, mais pas dans votre messagerie. Si vous perdez votre second facteur, chacun permet une réinitialisation. Ils ne pourront plus être affichés.
recovery-left = Codes restants : { $count }. Une nouvelle série les remplace tous.
recovery-button = Obtenir de nouveaux codes
sessions-title = Autres appareils
sessions-text = La modification déconnecte votre compte partout. Vous pouvez le refaire maintenant.
sessions-button = Se déconnecter partout
done-signed-out = Votre compte est en cours de déconnexion partout.

report-title = Ce n’était pas vous ?
report-reset = Cela annule tous les liens de réinitialisation de votre compte et alerte notre équipe de sécurité.
report-notice = Cela déconnecte votre compte partout, annule tous les liens de réinitialisation et alerte notre équipe de sécurité.
report-waiver = Cela annule aussi la réinitialisation sans second facteur autorisée par notre assistance.
report-button = Ce n’était pas moi
reported-title = Merci
reported-text = Notre équipe de sécurité a été alertée et ce lien est inutilisable.
reported-ask = Si vous voulez un nouveau mot de passe, demandez un lien maintenant, dans l’application ou sur ce site.
reported-next = Choisissez maintenant un nouveau mot de passe

error-email = Saisissez une seule adresse e-mail, par exemple nom@example.com.
error-too-short = Utilisez au moins { $count } caractères.
error-too-long = Ce mot de passe est trop long pour ce compte. Il peut compter { $count } octets ; une lettre accentuée en prend deux.
error-guessable = Ce mot de passe est courant ou facile à deviner. Essayez quelques mots sans rapport.
error-breached = Ce mot de passe figure dans une fuite de données : des attaquants l’essaieront. Choisissez-en un autre.
error-mistyped = Les deux mots de passe ne sont pas identiques.
error-factor = Nous n’avons pas pu confirmer votre identité. Réessayez ; un code ne sert qu’une fois.
error-code = Ce code est incorrect ou n’est plus valable. Vérifiez l’e-mail le plus récent. Après cinq essais ratés, demandez-en un nouveau.
error-code-digits = Saisissez les { $count } chiffres de l’e-mail.
error-totp-digits = Saisissez seulement les chiffres affichés par votre application d’authentification, six en général.
error-recovery-shape = Ce n’est pas un code de secours complet. Saisissez-en un, tel que vous l’avez enregistré.
error-push-pending = La demande n’a pas encore été approuvée sur votre téléphone.
error-passkey = La clé d’accès n’a pas répondu. Réessayez.
error-too-many = Il y a eu trop de tentatives. Revenez plus tard.
error-captcha = Nous devons vérifier que vous n’êtes pas un robot. Activez JavaScript et réessayez.
error-form = Le formulaire n’a pas pu être traité. Réessayez.
error-cookies = Ce navigateur doit accepter les cookies de ce site. Autorisez-les, puis réessayez.
error-other-site = Ce formulaire était périmé ou venait d’un autre site. Réessayez ici.
error-too-large = Votre saisie est bien trop longue. Revenez en arrière et essayez plus court.
error-unavailable = C’est impossible pour le moment. Réessayez dans un instant.
