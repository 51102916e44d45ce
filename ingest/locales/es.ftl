help = Obtener ayuda
ask-again = Pedir un enlace nuevo
ask-again-code = Pedir un código nuevo
sign-in = Iniciar sesión
back-to-sign-in = Volver al inicio de sesión
try-again = Volver a intentarlo
needs-script = Este paso necesita JavaScript.

forgot-title = ¿Has olvidado tu contraseña?
forgot-text = Escribe la dirección de tu cuenta y te enviaremos un enlace para elegir una nueva.
email = Correo electrónico
forgot-text-or-username = Escribe la dirección o el nombre de usuario de tu cuenta y te enviaremos un enlace para elegir una nueva.
forgot-text-code = Escribe la dirección de tu cuenta y te enviaremos un código para escribirlo aquí.
forgot-text-code-or-username = Escribe la dirección o el nombre de usuario de tu cuenta y te enviaremos un código para escribirlo aquí.
email-or-username = Correo electrónico o nombre de usuario
forgot-button = Enviar el enlace
forgot-button-code = Enviar el código
forgot-checking = Comprobando tu navegador…
sent-title = Revisa tu correo
sent-text = Si esa cuenta existe, el enlace va en camino. Ábrelo en este dispositivo.
sent-text-code = Si esa cuenta existe, el código va en camino. Puedes leerlo en cualquier dispositivo y escribirlo aquí.
sent-life = El enlace funciona durante { $count ->
        [one] un minuto
       *[other] { $count } minutos
    }.
sent-life-code = El código funciona durante { $count ->
        [one] un minuto
       *[other] { $count } minutos
    }.
sent-early = Es pronto para enviar otro correo. Usa el de tu última solicitud, o espera y vuelve a enviarlo.
sent-expired = El correo de esa solicitud ya ha caducado. Vuelve a enviarlo.
enter-code = Código del correo
enter-code-button = Continuar
resend-title = ¿No ha llegado nada?
resend-text = Mira en la carpeta de spam y comprueba lo que has escrito arriba.
resend-seconds = Se puede enviar otro correo { $count ->
        [one] un segundo
       *[other] { $count } segundos
    } después del último.
resend-minutes = Se puede enviar otro correo { $count } minutos después del último.
resend-button = Volver a enviar
resend-limit = Cada cuenta recibe solo unos pocos de estos correos al día. Si ya tienes varios, usa el más reciente o vuelve a pedirlo dentro de una hora.
other-address = Usar otra dirección

choose-title = Elige una contraseña nueva
account = Cuenta: { $name }
new-password = Contraseña nueva
password-hint = Al menos { $count } caracteres. Varias palabras sin relación funcionan bien.
password-show = Mostrar la contraseña
password-too-short = Aún es demasiado corta.
password-long-enough = Longitud suficiente.
password-same = Las dos coinciden.
confirm-password = Repite la contraseña nueva
choose-button = Cambiar la contraseña

step-up-title = Confirma que eres tú
totp-label = Código de tu aplicación de autenticación
passkey-text = A continuación te pediremos tu llave de acceso.
push-text = Enviaremos una solicitud a la aplicación de tu teléfono y te mostraremos un número para que lo escribas allí.
push-button = Enviar la solicitud
push-number = Primero, escribe este número en la aplicación de tu teléfono:
use-webauthn = Usar una llave de acceso
use-push = Usar la aplicación del teléfono
use-totp = Usar la aplicación de autenticación
use-recovery-code = Usar un código de recuperación
use-lost = He perdido mi segundo factor
recovery-label = Código de recuperación
recovery-hint = Uno de los códigos que guardaste al configurar tu segundo factor.
lost-title = ¿Has perdido tu segundo factor?
lost-text = Contacta con nuestro servicio de ayuda. Tras comprobar quién eres, puede autorizar un restablecimiento sin ese factor. Por tu seguridad, solo vale tras un tiempo de espera; te enviaremos la hora por correo.
lost-waiting = Nuestro servicio de ayuda ha autorizado un restablecimiento sin tu segundo factor a partir del { $time } UTC. Pídelo de nuevo entonces.
lost-button = Contactar con el servicio de ayuda
lost-back = Volver
no-factor-title = Contacta con el servicio de ayuda
no-factor-text = Esta cuenta necesita un segundo paso que no se puede hacer aquí, así que su contraseña no se puede restablecer con un enlace. Si sueles entrar a través de otro servicio, úsalo. Si no, contacta con nuestro servicio de ayuda: comprobará quién eres y te ayudará a entrar.

elsewhere-title = Este enlace se pidió desde otro lugar
elsewhere-text = Para proteger tu cuenta, solo funciona en el dispositivo y la red desde los que se pidió.
elsewhere-offer = Podemos enviarte un enlace nuevo que funcione aquí.
elsewhere-button = Enviar un enlace para este dispositivo
fresh-sent-title = Revisa tu correo
fresh-sent-text = Un enlace nuevo va en camino a la misma dirección. Ábrelo en este dispositivo.
expired-title = Este enlace ya no funciona
expired-text = Ha caducado, ya se ha usado o se ha anulado.
damaged-title = Este enlace está incompleto
damaged-text = Falta una parte o ha cambiado por el camino. Ábrelo de nuevo desde el correo, o cópialo entero.
replaced-title = Busca un correo más reciente
replaced-text = Este enlace ya no funciona aquí, pero te hemos enviado otro después. Abre nuestro correo más reciente.
used-title = { done-title }
used-text = Lo hiciste en este navegador. Este enlace ya no funciona, porque cada uno sirve una sola vez.
unsaved-title = Esa contraseña no se ha guardado
unsaved-text = Ya has usado este enlace. Inicia sesión con la contraseña que elegiste entonces.
too-late-title = Esta página ha caducado
too-late-text = Aquí ya no se puede cambiar nada más. Esto no deshace el cambio de tu contraseña.
missing-title = Esta página no existe
missing-text = Comprueba la dirección. Si la copiaste de un correo, puede que falte una parte.
trouble-title = No ha funcionado

done-title = Se ha cambiado tu contraseña
done-text = Ya puedes iniciar sesión con la nueva.
protect-title = Protege tu cuenta
protect-text = Con una llave de acceso, nadie podrá quedarse con tu cuenta solo por leer tu correo.
protect-more = Tu cuenta tiene un segundo factor. Puedes añadir otro o sustituir una aplicación de autenticación que hayas perdido.
add-passkey = Añadir una llave de acceso
add-totp = Configurar una aplicación de autenticación
enrol-totp-text = Escanea esto con la aplicación o escribe la clave de abajo. Después, escribe el código que muestre.
enrol-totp-button = Terminar
done-passkey-added = Se ha añadido tu llave de acceso.
done-totp-added = Tu aplicación de autenticación está configurada.
done-code-spent = Ese código de recuperación ya está gastado.
recovery-title = Códigos de recuperación
recovery-save = Guárdalos ahora, pero no en tu correo. Si pierdes tu segundo factor, cada uno sirve para un restablecimiento. No se podrán mostrar más adelante.
recovery-left = Códigos restantes: { $count }. Un juego nuevo los sustituye todos.
recovery-button = Obtener códigos nuevos
sessions-title = Otros dispositivos
sessions-text = El cambio cierra todas las sesiones de tu cuenta. Puedes repetirlo ahora.
sessions-button = Cerrar todas las sesiones
done-signed-out = Se están cerrando todas las sesiones de tu cuenta.

report-title = ¿No fuiste tú?
report-reset = Esto anula todos los enlaces de restablecimiento de tu cuenta y alerta a nuestro equipo de seguridad.
report-notice = Esto cierra todas las sesiones de tu cuenta, anula todos los enlaces de restablecimiento y alerta a nuestro equipo de seguridad.
report-waiver = También anula el restablecimiento sin segundo factor que ha autorizado nuestro servicio de ayuda.
report-button = No fui yo
reported-title = Gracias
reported-text = Hemos alertado a nuestro equipo de seguridad y ese enlace no se puede usar.
reported-ask = Si sí quieres una contraseña nueva, pide un enlace ahora, en la aplicación o en este sitio.
reported-next = Ahora elige una contraseña nueva

error-email = Escribe una sola dirección de correo, como nombre@example.com.
error-too-short = Usa al menos { $count } caracteres.
error-too-long = Esa contraseña es demasiado larga para esta cuenta. Puede tener { $count } bytes; una letra con tilde ocupa dos.
error-guessable = Esa contraseña es común o fácil de adivinar. Prueba con varias palabras sin relación.
error-breached = Esa contraseña ha aparecido en una filtración de datos, así que los atacantes la probarán. Elige otra.
error-mistyped = Las dos contraseñas no coinciden.
error-factor = No hemos podido confirmar que eres tú. Inténtalo de nuevo; cada código sirve una sola vez.
error-code = Ese código es incorrecto o ya no funciona. Revisa el correo más reciente. Tras cinco intentos fallidos, pide uno nuevo.
error-code-digits = Escribe los { $count } dígitos del correo.
error-totp-digits = Escribe solo los dígitos que muestra tu aplicación de autenticación, normalmente seis.
error-recovery-shape = Eso no es un código de recuperación completo. Escribe uno, tal como lo guardaste.
error-push-pending = Todavía no has aprobado la solicitud en tu teléfono.
error-passkey = La llave de acceso no ha respondido. Inténtalo de nuevo.
error-too-many = Ha habido demasiados intentos. Vuelve más tarde.
error-captcha = Tenemos que comprobar que no eres un robot. Activa JavaScript e inténtalo de nuevo.
error-form = No se ha podido usar el formulario. Inténtalo de nuevo.
error-cookies = Este navegador tiene que aceptar las cookies de este sitio. Permítelas e inténtalo de nuevo.
error-other-site = Ese formulario había caducado o venía de otro sitio. Inténtalo de nuevo aquí.
error-too-large = Lo que has escrito es demasiado largo. Vuelve atrás y prueba con algo más corto.
error-unavailable = Ahora mismo no es posible. Inténtalo de nuevo en un momento.
