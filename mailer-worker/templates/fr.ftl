reset-subject = Réinitialisez votre mot de passe { $brand }
reset-title = Réinitialisez votre mot de passe
reset-intro = Quelqu’un a demandé à réinitialiser le mot de passe de votre compte { $brand }. Si c’était vous, utilisez ce lien pour en choisir un nouveau.
reset-button = Choisir un nouveau mot de passe
reset-expiry = Le lien ne fonctionne qu’une fois, et seulement pendant { $minutes ->
        [one] une minute
       *[other] { $minutes } minutes
    } (jusqu’à { $time } UTC). Ouvrez-le sur l’appareil depuis lequel vous l’avez demandé.
reset-not-you-title = Vous n’avez rien demandé ?
reset-not-you = Votre mot de passe n’a pas changé. Prévenez-nous et nous annulerons le lien.

changed-subject = Votre mot de passe { $brand } a été modifié
changed-title = Votre mot de passe a été modifié
changed-intro = Le mot de passe de votre compte { $brand } a été modifié avec un lien de réinitialisation le { $date } à { $time } UTC. Si c’était vous, vous n’avez rien d’autre à faire.
changed-not-you-title = Ce n’était pas vous ?
changed-not-you = Prévenez-nous tout de suite. Nous déconnecterons votre compte partout et alerterons notre équipe de sécurité. Réinitialisez ensuite votre mot de passe.

enrolled-subject = Un second facteur a été ajouté à votre compte { $brand }
enrolled-title = Un second facteur a été ajouté
enrolled-intro = Le { $date } à { $time } UTC, une application d’authentification, une clé d’accès ou une nouvelle série de codes de secours a été ajoutée à votre compte { $brand }. Il vous faudra un second facteur pour réinitialiser votre mot de passe. Si c’était vous, vous n’avez rien d’autre à faire.
enrolled-not-you-title = { changed-not-you-title }
enrolled-not-you = Prévenez-nous tout de suite. Nous déconnecterons votre compte partout et alerterons notre équipe de sécurité. Demandez ensuite à notre assistance de retirer ce facteur, puis réinitialisez votre mot de passe.

cleared-subject = Les seconds facteurs de votre compte { $brand } ont été retirés
cleared-title = Vos seconds facteurs ont été retirés
cleared-intro = Le { $date } à { $time } UTC, notre équipe a retiré l’application d’authentification et toutes les clés d’accès de votre compte { $brand }. Si vous l’avez demandé, vous pourrez ajouter un nouveau facteur après avoir réinitialisé votre mot de passe.
cleared-not-you-title = Vous ne l’avez pas demandé ?
cleared-not-you = { changed-not-you }

incident-subject = Avis de sécurité concernant votre compte { $brand }
incident-title = Avis de sécurité concernant votre compte
incident-intro = Entre { $start } et { $end } UTC, nous avons constaté une activité inhabituelle de réinitialisation de mots de passe, et votre compte { $brand } fait partie de ceux qui ont reçu un e-mail de réinitialisation. Si vous ne l’avez pas demandé, supprimez-le. Cet e-mail ne modifie pas à lui seul votre mot de passe.
incident-not-you-title = Quelqu’un d’autre a modifié votre mot de passe ?
incident-not-you = { changed-not-you }

campaign-subject = Veuillez choisir un nouveau mot de passe { $brand }
campaign-title = Veuillez choisir un nouveau mot de passe
campaign-intro = Pour protéger votre compte { $brand }, nous vous demandons de choisir un nouveau mot de passe. Nous envoyons cet e-mail de notre propre initiative ; personne ne l’a demandé en votre nom.
campaign-expiry = Le lien fonctionne une seule fois, jusqu’à { $time } UTC. Ensuite, vous pouvez en obtenir un nouveau ici :
campaign-new-link = Obtenir un nouveau lien
campaign-not-you-title = Cet e-mail vous semble anormal ?
campaign-not-you = { reset-not-you }

help-subject = Comment retrouver l’accès à votre compte { $brand }
help-title = Nous ne pouvons pas réinitialiser votre mot de passe par e-mail
help-intro = Le mot de passe de votre compte { $brand } ne peut pas être réinitialisé par un lien. Ce compte exige une seconde étape, comme une application d’authentification ou un autre service de connexion, que notre page ne peut pas vérifier.
help-next = Si vous vous connectez d’habitude par un autre service, utilisez-le. Sinon, contactez notre assistance : elle vérifiera votre identité et vous aidera à retrouver l’accès.
help-not-you-title = { reset-not-you-title }
help-not-you = Votre mot de passe n’a pas changé. Prévenez-nous et nous alerterons notre équipe de sécurité.

code-subject = Votre code de réinitialisation { $brand }
code-title = Votre code de réinitialisation
code-intro = Quelqu’un a demandé à réinitialiser le mot de passe de votre compte { $brand }. Si c’était vous, saisissez ce code là où vous l’avez demandé.
code-expiry = Le code ne fonctionne qu’une fois, et seulement pendant { $minutes ->
        [one] une minute
       *[other] { $minutes } minutes
    } (jusqu’à { $time } UTC).
code-warning = Ne le donnez à personne, pas même à notre équipe. Quiconque vous le demande en veut à votre compte.
code-not-you-title = { reset-not-you-title }
code-not-you = Votre mot de passe n’a pas changé. Prévenez-nous et nous annulerons le code.

waiver-subject = Votre mot de passe { $brand } pourra bientôt être réinitialisé sans second facteur
waiver-title = Notre assistance a autorisé une réinitialisation sans second facteur
waiver-intro = Quelqu’un a signalé à notre assistance la perte du second facteur de votre compte { $brand }. Du { $start } au { $end } UTC, le mot de passe pourra être réinitialisé une fois sans ce facteur. Si c’était vous, demandez la réinitialisation pendant cette période.
waiver-not-you-title = { reset-not-you-title }
waiver-not-you = Prévenez-nous sans attendre. Nous annulerons cette autorisation, déconnecterons votre compte partout et alerterons notre équipe de sécurité.

not-me = Ce n’était pas moi
advice-title = Comment distinguer ce message d’un faux
advice-links = Nos liens mènent uniquement à { $hosts }. Vérifiez l’adresse avant de saisir quoi que ce soit.
advice-secrets = Nous ne vous demanderons jamais de répondre avec un mot de passe, un code ou un lien. Ne transférez pas ce message.
advice-doubt = En cas de doute, ne cliquez pas. Saisissez vous-même notre adresse dans votre navigateur.
settings = Vérifier les paramètres de sécurité de votre compte
support = Obtenir de l’aide
