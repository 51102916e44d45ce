help = Get help
ask-again = Ask for a new link
ask-again-code = Ask for a new code
sign-in = Sign in
back-to-sign-in = Back to sign-in
try-again = Try again
needs-script = This step needs JavaScript.

forgot-title = Forgot your password?
forgot-text = Enter your account’s address, and we will mail you a link to choose a new one.
email = Email address
forgot-text-or-username = Enter your account’s address or user name, and we will mail you a link to choose a new one.
forgot-text-code = Enter your account’s address, and we will mail you a code to type here.
forgot-text-code-or-username = Enter your account’s address or user name, and we will mail you a code to type here.
email-or-username = Email address or user name
forgot-button = Send the link
forgot-button-code = Send the code
forgot-checking = Checking your browser…
sent-title = Check your mail
sent-text = If that account exists, a link is on its way. Open it on this device.
sent-text-code = If that account exists, a code is on its way. You can read it on any device, and type it here.
sent-life = The link works for { $count ->
        [one] one minute
       *[other] { $count } minutes
    }.
sent-life-code = The code works for { $count ->
        [one] one minute
       *[other] { $count } minutes
    }.
sent-early = It is too soon for another mail. Use the one from your last request, or wait and send it again.
sent-expired = The mail from that request has expired by now. Send it again.
enter-code = Code from the mail
enter-code-button = Continue
resend-title = Nothing came?
resend-text = Look in your spam folder, and check the spelling above.
resend-seconds = Another mail can be sent { $count ->
        [one] one second
       *[other] { $count } seconds
    } after the last.
resend-minutes = Another mail can be sent { $count } minutes after the last.
resend-button = Send it again
resend-limit = An account gets only a few of these mails a day. If you have had several, use the newest, or ask again in an hour.
other-address = Use another address

choose-title = Choose a new password
account = Account: { $name }
new-password = New password
password-hint = At least { $count } characters. A few unrelated words work well.
password-show = Show the password
password-too-short = Not long enough yet.
password-long-enough = Long enough.
password-same = The two match.
confirm-password = New password again
choose-button = Change the password

step-up-title = Confirm that it is you
totp-label = Code from your authenticator app
passkey-text = You will be asked for your passkey next.
push-text = We will send a request to the app on your phone, and show you a number to enter there.
push-button = Send the request
push-number = First, enter this number in the app on your phone:
use-webauthn = Use a passkey instead
use-push = Use the app on my phone instead
use-totp = Use my authenticator app instead
use-recovery-code = Use a recovery code instead
use-lost = I have lost my second factor
recovery-label = Recovery code
recovery-hint = One of the codes that you saved when you set up your second factor.
lost-title = Lost your second factor?
lost-text = Contact our support. Once they have confirmed who you are, they can allow one reset without it. For your safety that starts only after a wait, and we mail you the time.
lost-waiting = Our support has allowed one reset without your second factor, from { $time } UTC. Ask for a new reset then.
lost-button = Contact support
lost-back = Go back
no-factor-title = Contact support
no-factor-text = This account needs a second step that cannot be done here, so its password cannot be reset with a link. If you usually sign in through another service, use that. Otherwise contact our support: they will confirm who you are, and help you back in.

elsewhere-title = This link was asked for elsewhere
elsewhere-text = To keep your account safe, it works only on the device and network that asked for it.
elsewhere-offer = We can mail you a fresh link that works here.
elsewhere-button = Send a link for this device
fresh-sent-title = Check your mail
fresh-sent-text = A fresh link is on its way to the same address. Open it on this device.
expired-title = This link no longer works
expired-text = It has expired, been used or been cancelled.
damaged-title = This link is incomplete
damaged-text = Part of it is missing or was changed on the way. Open it from the mail again, or copy all of it.
replaced-title = Look for a newer mail
replaced-text = This link no longer works here, but we have since sent you a newer one. Open the newest mail from us.
used-title = { done-title }
used-text = You did that in this browser. This link no longer works, because each works only once.
unsaved-title = That password was not saved
unsaved-text = You have already used this link. Sign in with the password that you chose then.
too-late-title = This page has expired
too-late-text = Nothing more can be changed here. This does not undo a change of your password.
missing-title = There is no such page
missing-text = Check the address. If you copied it from a mail, part of it may be missing.
trouble-title = That did not work

done-title = Your password has been changed
done-text = You can now sign in with the new one.
protect-title = Protect your account
protect-text = With a passkey, nobody can take your account just by reading your mail.
protect-more = Your account has a second factor. You can add another, or replace an authenticator app that you have lost.
add-passkey = Add a passkey
add-totp = Set up an authenticator app
enrol-totp-text = Scan this with the app, or enter the key below. Then type the code that it shows.
enrol-totp-button = Finish
done-passkey-added = Your passkey has been added.
done-totp-added = Your authenticator app is set up.
done-code-spent = That recovery code is now used up.
recovery-title = Recovery codes
recovery-save = Save these now, but not in your mailbox. If you lose your second factor, each gets you through one reset. They cannot be shown again later.
recovery-left = Codes left: { $count }. A new set replaces them all.
recovery-button = Get new recovery codes
sessions-title = Other devices
sessions-text = The change signs your account out everywhere. You can do that again now.
sessions-button = Sign out everywhere
done-signed-out = Your account is being signed out everywhere.

report-title = Was this not you?
report-reset = This cancels every reset link for your account and alerts our security team.
report-notice = This signs your account out everywhere, cancels every reset link and alerts our security team.
report-waiver = It also cancels the reset without a second factor that our support has allowed.
report-button = This was not me
reported-title = Thank you
reported-text = Our security team has been alerted, and that link cannot be used.
reported-ask = If you do want a new password, ask for a link now, in the app or on this site.
reported-next = Now choose a new password

error-email = Enter one email address, such as name@example.com.
error-too-short = Use at least { $count } characters.
error-too-long = That password is too long for this account. It may have { $count } bytes; an accented letter takes two or more.
error-guessable = That password is common or easy to guess. Try a few unrelated words.
error-breached = That password has appeared in a data breach, so attackers will try it. Choose another.
error-mistyped = The two passwords are not the same.
error-factor = We could not confirm that it is you. Try again; a code works only once.
error-code = That code is wrong or no longer works. Check the newest mail. After five wrong tries, send it again.
error-code-digits = Type the { $count } digits from the mail.
error-totp-digits = Type only the digits that your authenticator app shows, usually six.
error-recovery-shape = That is not a whole recovery code. Type one of them, exactly as you saved it.
error-push-pending = The request on your phone has not been approved yet.
error-passkey = The passkey did not answer. Try again.
error-too-many = There have been too many tries. Come back later.
error-captcha = We need to check that you are not a robot. Turn on JavaScript and try again.
error-form = The form could not be used. Try again.
error-cookies = This browser must accept cookies from this site. Allow them, and try again.
error-other-site = That form was out of date, or came from another site. Try again here.
error-too-large = What you entered is far too long. Go back, and try something shorter.
error-unavailable = We cannot do that just now. Try again in a moment.
