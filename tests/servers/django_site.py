"""Django's stock password reset, set up as for production, as a peer for the benchmark.

gunicorn serves `application`. Run as a script, it creates the database, with an account for each
address on standard input. BENCH_DATABASE, BENCH_SECRET and BENCH_SMTP_PORT configure it.
"""

import os
import sys

from django.conf import settings
from django.contrib import admin
from django.core.wsgi import get_wsgi_application
from django.urls import include, path

settings.configure(
    DEBUG=False,
    SECRET_KEY=os.environ["BENCH_SECRET"],
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    # The admin app holds the stock templates of the form and the mail, and the form links to it.
    INSTALLED_APPS=[
        f"django.contrib.{app}" for app in ("admin", "auth", "contenttypes", "sessions", "messages", "staticfiles")
    ],
    # As `startproject` writes them.
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
        "django.middleware.clickjacking.XFrameOptionsMiddleware",
    ],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    STATIC_URL="static/",
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": os.environ["BENCH_DATABASE"],
            # By default it would reconnect for every request.
            "CONN_MAX_AGE": None,
        }
    },
    EMAIL_HOST="127.0.0.1",
    EMAIL_PORT=int(os.environ["BENCH_SMTP_PORT"]),
    DEFAULT_FROM_EMAIL="no-reply@example.com",
)

application = get_wsgi_application()
urlpatterns = [path("admin/", admin.site.urls), path("", include("django.contrib.auth.urls"))]


def create_accounts(addresses: list[str]) -> None:
    from django.contrib.auth.hashers import make_password
    from django.contrib.auth.models import User
    from django.core.management import call_command

    call_command("migrate", verbosity=0)
    # Django mails only accounts that have a password. One hash will do for all.
    password = make_password("the password that was forgotten")
    User.objects.bulk_create(User(username=address, email=address, password=password) for address in addresses)


if __name__ == "__main__":
    create_accounts(sys.stdin.read().split())
