"""Reading `/_/metrics` with Prometheus's own parser."""

from prometheus_client.parser import text_string_to_metric_families


class Scrape:
    def __init__(self, response):
        assert response.status == 200, response.body
        families = text_string_to_metric_families(response.body.decode())
        self.samples = [sample for family in families for sample in family.samples]

    def by(self, label, name, **wanted):
        """The sums of a metric's samples, for each value of the label that has counted any."""
        sums = {}
        for sample in self.samples:
            is_wanted = sample.name == f"warmget_{name}" and wanted.items() <= sample.labels.items()
            if is_wanted and sample.value:
                value = sample.labels.get(label)
                sums[value] = sums.get(value, 0) + sample.value
        return sums

    def total(self, name, **wanted):
        return sum(self.by(None, name, **wanted).values())


def scrape(world):
    return Scrape(world.request("GET", "/_/metrics"))
