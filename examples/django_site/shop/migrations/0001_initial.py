from django.db import migrations, models


def add_books(apps, schema_editor):
    for title in ("Emma", "Ficciones", "Middlemarch"):
        apps.get_model("shop", "Book").objects.create(title=title)


def primary_key():
    return models.BigAutoField(
        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
    )


class Migration(migrations.Migration):
    operations = (
        migrations.CreateModel(
            "Book", [("id", primary_key()), ("title", models.CharField(max_length=100))]
        ),
        migrations.CreateModel(
            "Review",
            [
                ("id", primary_key()),
                ("book", models.ForeignKey("shop.Book", models.CASCADE, related_name="reviews")),
                ("stars", models.IntegerField(choices=[(n, n) for n in range(1, 6)])),
                ("text", models.CharField(max_length=200)),
            ],
            options={"ordering": ("-id",)},
        ),
        # Optional. Editing one review then invalidates only what was read about its book.
        migrations.RunSQL("ALTER TABLE shop_review REPLICA IDENTITY FULL", migrations.RunSQL.noop),
        migrations.RunPython(add_books, migrations.RunPython.noop),
    )
