from gridpact.showcase.home import Home, Order
from gridpact.showcase.street import START, Household

NIGHT = START.timestamp()


def test_a_battery_obeys_until_the_expiry_and_then_evens_out_the_meter():
    home = Home(Household("anna", 0.5, battery_kwh=10.0), NIGHT)
    home.obey("batteries", Order("charge", 2.0, expires=NIGHT + 1800))
    home.advance(NIGHT + 1800)
    # From 3 kWh, half an hour of 2 kW at 95%.
    assert (home.readings()["store_w"], home.readings()["store_percent"]) == (2000, 39.5)
    home.advance(NIGHT + 1860)
    assert (home.readings()["store_mode"], home.readings()["meter_w"]) == ("auto", 0)


def test_a_car_left_to_itself_charges_on_arrival():
    home = Home(Household("dev", 0.5, car_kwh=50.0), NIGHT)
    home.advance(NIGHT + 12 * 3600)
    assert (home.readings()["plugged_in"], home.readings()["store_w"]) == (False, 0)
    home.advance(NIGHT + 14 * 3600)
    assert home.readings()["store_w"] == 4000
    home.advance(NIGHT + 20 * 3600)
    assert home.readings()["store_percent"] == 72
