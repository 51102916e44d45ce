reset-subject = Reset your { $brand } password
reset-title = Reset your password
reset-intro = Someone asked to reset the password of your { $brand } account. If that was you, use this link to choose a new one.
reset-button = Choose a new password
reset-expiry = The link works once, and only for { $minutes ->
        [one] one minute
       *[other] { $minutes } minutes
    } (until { $time } UTC). Open it on the device where you asked for it.
reset-not-you-title = Didn’t ask for this?
reset-not-you = Your password has not changed. Tell us, and we will cancel the link.

changed-subject = Your { $brand } password was changed
changed-title = Your password was changed
changed-intro = The password of your { $brand } account was changed with a reset link on { $date } at { $time } UTC. If that was you, there is nothing more to do.
changed-not-you-title = Wasn’t this you?
changed-not-you = Tell us now. We will sign your account out everywhere and alert our security team. Then reset your password again.

enrolled-subject = A second factor was added to your { $brand } account
enrolled-title = A second factor was added
enrolled-intro = On { $date } at { $time } UTC, an authenticator app, a passkey or a new set of recovery codes was added to your { $brand } account. You will need a second factor to reset your password. If that was you, there is nothing more to do.
enrolled-not-you-title = { changed-not-you-title }
enrolled-not-you = Tell us now. We will sign your account out everywhere and alert our security team. Then ask our support to remove the factor, and reset your password again.

cleared-subject = The second factors of your { $brand } account were removed
cleared-title = Your second factors were removed
cleared-intro = On { $date } at { $time } UTC, our staff removed the authenticator app and all passkeys from your { $brand } account. If you asked for that, you can add a new one after you reset your password.
cleared-not-you-title = Didn’t ask for this?
cleared-not-you = { changed-not-you }

incident-subject = A security notice about your { $brand } account
incident-title = A security notice about your account
incident-intro = Between { $start } and { $end } UTC, we saw unusual password-reset activity, and your { $brand } account was among those that were sent a reset mail. If you did not ask for that mail, delete it. A reset mail alone does not change your password.
incident-not-you-title = Was your password changed by someone else?
incident-not-you = { changed-not-you }

campaign-subject = Please choose a new { $brand } password
campaign-title = Please choose a new password
campaign-intro = To protect your { $brand } account, we are asking you to choose a new password. We sent this mail ourselves; nobody asked for it in your name.
campaign-expiry = The link works once, until { $time } UTC. After that, you can get a new one here:
campaign-new-link = Get a new link
campaign-not-you-title = Is something wrong with this mail?
campaign-not-you = { reset-not-you }

help-subject = How to get back into your { $brand } account
help-title = We can’t reset your password by mail
help-intro = The password of your { $brand } account cannot be reset with a link. The account needs a second step, such as an authenticator app or another sign-in service, that our reset page cannot check.
help-next = If you usually sign in through another service, use that. Otherwise contact our support: they will confirm who you are, and help you back in.
help-not-you-title = { reset-not-you-title }
help-not-you = Your password has not changed. Tell us, and we will alert our security team.

code-subject = Your { $brand } password reset code
code-title = Your reset code
code-intro = Someone asked to reset the password of your { $brand } account. If that was you, type this code where you asked for it.
code-expiry = The code works once, and only for { $minutes ->
        [one] one minute
       *[other] { $minutes } minutes
    } (until { $time } UTC).
code-warning = Give it to nobody, not even to our staff. Whoever asks you for it wants your account.
code-not-you-title = { reset-not-you-title }
code-not-you = Your password has not changed. Tell us, and we will cancel the code.

waiver-subject = Your { $brand } password can soon be reset without your second factor
waiver-title = Our support has approved a reset without your second factor
waiver-intro = Someone told our support that the second factor of your { $brand } account is lost. From { $start } until { $end } UTC, its password can be reset once without that factor. If that was you, ask for a reset in that time.
waiver-not-you-title = { reset-not-you-title }
waiver-not-you = Tell us now. We will cancel this, sign your account out everywhere and alert our security team.

not-me = This was not me
advice-title = How to tell this mail from a fake
advice-links = Our links go only to { $hosts }. Check the address before you type anything.
advice-secrets = We never ask you to reply with a password, a code or a link. Don’t forward this mail.
advice-doubt = If in doubt, don’t click. Type our address into your browser yourself.
settings = Review your account’s security settings
support = Get help
