reset-subject = Restablece tu contraseña de { $brand }
reset-title = Restablece tu contraseña
reset-intro = Alguien ha pedido restablecer la contraseña de tu cuenta de { $brand }. Si fuiste tú, usa este enlace para elegir una nueva.
reset-button = Elegir una contraseña nueva
reset-expiry = El enlace funciona una sola vez y solo durante { $minutes ->
        [one] un minuto
       *[other] { $minutes } minutos
    } (hasta las { $time } UTC). Ábrelo en el dispositivo desde el que lo pediste.
reset-not-you-title = ¿No lo has pedido tú?
reset-not-you = Tu contraseña no ha cambiado. Avísanos y anularemos el enlace.

changed-subject = Se ha cambiado tu contraseña de { $brand }
changed-title = Se ha cambiado tu contraseña
changed-intro = La contraseña de tu cuenta de { $brand } se cambió con un enlace de restablecimiento el { $date } a las { $time } UTC. Si fuiste tú, no tienes que hacer nada más.
changed-not-you-title = ¿No fuiste tú?
changed-not-you = Avísanos ahora. Cerraremos todas las sesiones de tu cuenta y alertaremos a nuestro equipo de seguridad. Después, vuelve a restablecer tu contraseña.

enrolled-subject = Se ha añadido un segundo factor a tu cuenta de { $brand }
enrolled-title = Se ha añadido un segundo factor
enrolled-intro = El { $date } a las { $time } UTC se añadió una aplicación de autenticación, una llave de acceso o un juego nuevo de códigos de recuperación a tu cuenta de { $brand }. Necesitarás un segundo factor para restablecer tu contraseña. Si fuiste tú, no tienes que hacer nada más.
enrolled-not-you-title = { changed-not-you-title }
enrolled-not-you = Avísanos ahora. Cerraremos todas las sesiones de tu cuenta y alertaremos a nuestro equipo de seguridad. Después, pide a nuestro servicio de asistencia que quite el factor y vuelve a restablecer tu contraseña.

cleared-subject = Se han quitado los segundos factores de tu cuenta de { $brand }
cleared-title = Se han quitado tus segundos factores
cleared-intro = El { $date } a las { $time } UTC, nuestro personal quitó la aplicación de autenticación y todas las llaves de acceso de tu cuenta de { $brand }. Si lo pediste tú, podrás añadir un factor nuevo después de restablecer tu contraseña.
cleared-not-you-title = ¿No lo pediste tú?
cleared-not-you = { changed-not-you }

incident-subject = Aviso de seguridad sobre tu cuenta de { $brand }
incident-title = Aviso de seguridad sobre tu cuenta
incident-intro = Entre { $start } y { $end } UTC detectamos una actividad inusual de restablecimiento de contraseñas, y tu cuenta de { $brand } fue una de las que recibieron un correo de restablecimiento. Si no lo pediste, bórralo. Ese correo por sí solo no cambia tu contraseña.
incident-not-you-title = ¿Otra persona ha cambiado tu contraseña?
incident-not-you = { changed-not-you }

campaign-subject = Elige una nueva contraseña de { $brand }
campaign-title = Elige una nueva contraseña
campaign-intro = Para proteger tu cuenta de { $brand }, te pedimos que elijas una nueva contraseña. Enviamos este correo por iniciativa propia; nadie lo pidió en tu nombre.
campaign-expiry = El enlace funciona una sola vez, hasta las { $time } UTC. Después puedes obtener uno nuevo aquí:
campaign-new-link = Obtener un enlace nuevo
campaign-not-you-title = ¿Hay algo raro en este correo?
campaign-not-you = { reset-not-you }

help-subject = Cómo volver a entrar en tu cuenta de { $brand }
help-title = No podemos restablecer tu contraseña por correo
help-intro = La contraseña de tu cuenta de { $brand } no se puede restablecer con un enlace. La cuenta necesita un segundo paso, como una aplicación de autenticación u otro servicio de acceso, que nuestra página no puede comprobar.
help-next = Si sueles entrar a través de otro servicio, úsalo. Si no, contacta con nuestro servicio de ayuda: comprobará quién eres y te ayudará a entrar.
help-not-you-title = { reset-not-you-title }
help-not-you = Tu contraseña no ha cambiado. Avísanos y alertaremos a nuestro equipo de seguridad.

code-subject = Tu código para restablecer la contraseña de { $brand }
code-title = Tu código de restablecimiento
code-intro = Alguien ha pedido restablecer la contraseña de tu cuenta de { $brand }. Si fuiste tú, escribe este código allí donde lo pediste.
code-expiry = El código funciona una sola vez y solo durante { $minutes ->
        [one] un minuto
       *[other] { $minutes } minutos
    } (hasta las { $time } UTC).
code-warning = No se lo des a nadie, ni siquiera a nuestro personal. Quien te lo pida quiere tu cuenta.
code-not-you-title = { reset-not-you-title }
code-not-you = Tu contraseña no ha cambiado. Avísanos y anularemos el código.

waiver-subject = Pronto se podrá restablecer tu contraseña de { $brand } sin el segundo factor
waiver-title = Nuestro servicio de ayuda ha autorizado un restablecimiento sin el segundo factor
waiver-intro = Alguien ha dicho a nuestro servicio de ayuda que el segundo factor de tu cuenta de { $brand } se ha perdido. Entre el { $start } y el { $end } UTC, la contraseña se podrá restablecer una vez sin ese factor. Si fuiste tú, pide el restablecimiento en ese plazo.
waiver-not-you-title = { reset-not-you-title }
waiver-not-you = Avísanos ahora. Anularemos la autorización, cerraremos todas las sesiones de tu cuenta y alertaremos a nuestro equipo de seguridad.

not-me = No fui yo
advice-title = Cómo distinguir este correo de uno falso
advice-links = Nuestros enlaces solo llevan a { $hosts }. Comprueba la dirección antes de escribir nada.
advice-secrets = Nunca te pediremos que respondas con una contraseña, un código o un enlace. No reenvíes este correo.
advice-doubt = Si tienes dudas, no hagas clic. Escribe nuestra dirección directamente en el navegador.
settings = Revisar la configuración de seguridad de tu cuenta
support = Obtener ayuda
