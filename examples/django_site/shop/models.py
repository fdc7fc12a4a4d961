from django.db import models

from txcache.django import cacheable


class Book(models.Model):
    title = models.CharField(max_length=100)

    @cacheable
    def rating(self):
        return self.reviews.aggregate(stars=models.Avg("stars"))["stars"]


class Review(models.Model):
    book = models.ForeignKey(Book, models.CASCADE, related_name="reviews")
    stars = models.IntegerField(choices=[(n, n) for n in range(1, 6)])
    text = models.CharField(max_length=200)

    class Meta:
        ordering = ("-id",)
