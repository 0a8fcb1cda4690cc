within ProcessPlants.Properties;
package GrapeJuice "Grape juice; the mass fraction is Brix/100"
end GrapeJuice;
